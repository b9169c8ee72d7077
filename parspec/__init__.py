"""Heat and solute convection in porous media, by a parallel Legendre spectral method.

The names in `__all__` are the public API (docs/python.md). Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from parspec.errors import InputError, ParspecError, SolverError
from parspec.version import VERSION as __version__

if TYPE_CHECKING:
    from parspec.api import fit, orbit, run, stability, steady, sweep
    from parspec.output.result import Result, Snapshot

__all__ = [
    "InputError",
    "ParspecError",
    "Result",
    "Snapshot",
    "SolverError",
    "__version__",
    "fit",
    "orbit",
    "run",
    "stability",
    "steady",
    "sweep",
]


def __getattr__(name: str) -> Any:
    """Load on first use, so that the command line answers at once."""
    if name not in __all__:
        raise AttributeError(f"module 'parspec' has no attribute '{name}'")
    home = "output.result" if name in ("Result", "Snapshot") else "api"
    return getattr(importlib.import_module(f"parspec.{home}"), name)


def __dir__() -> list[str]:
    return __all__
