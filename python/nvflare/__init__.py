"""Covey's implementation of NVFlare's Client API, under NVFlare's import paths."""

# The release of NVFlare whose API this follows.
__version__ = "2.9.0+covey"
