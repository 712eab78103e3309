"""Hosts a site's Python classes on the installed NVFlare, with Covey in place of its network."""
