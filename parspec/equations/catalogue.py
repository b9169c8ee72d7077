"""Finds the files of `terms/`."""

import importlib
import pkgutil
from collections.abc import Collection, Iterator

from parspec.equations import terms
from parspec.equations.symbols import Part, Symbols
from parspec.equations.term import Term, Unknown
from parspec.physics.physics import Physics

NAMES = sorted(module.name for module in pkgutil.iter_modules(terms.__path__))
#: The terms that the operators of an IMEX step and of Picard's iteration have too.
_SEGREGATED = {"advection", "darcy", "diffusion", "fluid", "storage", "supplies", "viscous"}


def pieces(symbols: Symbols, names: Collection[str] = NAMES) -> Iterator[Unknown | Term]:
    """All that those files yield."""
    for name in names:
        yield from importlib.import_module(f"{terms.__name__}.{name}").terms(symbols)


def unsegregated_terms(physics: Physics) -> list[str]:
    """The files that give this case a term which only the whole system has."""
    others = [name for name in NAMES if name not in _SEGREGATED]
    return [name for name in others if any(pieces(Symbols(physics, Part.WHOLE, None), [name]))]
