"""Each scalar f, with its values on the walls and its amount:  ∂t stored."""

from collections.abc import Iterator

from parspec.equations.symbols import Symbols
from parspec.equations.term import Role, Term, Unknown


def terms(s: Symbols) -> Iterator[Unknown | Term]:
    for own in s.physics.transport.equations:
        values = own.dirichlet.values
        yield Unknown(own.name, Role.SCALAR, own.fixed, lambda t, _, at=values: at(t), own.index)
        yield Term(own.name, source=-s.storing(own.name))
