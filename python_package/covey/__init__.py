"""Covey, a federated-learning simulator.

result = covey.simulate("digits", n_clients=4, set={"rounds": 3})
"""

from covey._errors import CoveyError, InputError, RunError
from covey._result import Result
from covey._simulate import simulate
from covey._torch import export

__version__: str
__all__ = ["CoveyError", "InputError", "Result", "RunError", "export", "simulate"]


def __getattr__(name: str) -> str:
    """Reading the version is slow enough to delay every command, so it waits until asked for."""
    if name != "__version__":
        raise AttributeError(f"module 'covey' has no attribute '{name}'")
    from importlib.metadata import version

    return version("covey")
