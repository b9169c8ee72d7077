"""The balance of the fluid,  storage ∂t p + ∇·u = q,  with either p or u·n given on each face."""

from collections.abc import Iterator

import numpy as np

from parspec.case.names import NORMAL_SPEED
from parspec.equations.symbols import OUTFLOW, Symbols, Vector
from parspec.equations.term import Role, Term, Unknown
from parspec.formulas.expression import Formula
from parspec.linear.operator import Fixed


def pressure(s: Symbols, name: str, role: Role) -> Unknown:
    fluid, row = s.physics.fluid, len(s.case.scalars)
    walls = fluid.pressure
    return Unknown(name, role, walls.fixed, lambda t, _: walls.values(t), row, fluid.storage)


def expansion(s: Symbols, p: str) -> Formula:
    """∇·u, by the unknown pressure of that name."""
    source = s.fluid_source(p)
    return source - s.storing(p) if s.physics.fluid.stores else source


def balance(s: Symbols, equation: str, velocity: Vector, p: str) -> Iterator[Term]:
    yield Term(equation, source=expansion(s, p), flux=velocity)
    for face in s.physics.fluid.u_normal:
        yield Term(equation, source=-s.u_normal(face, p), face=face)


def terms(s: Symbols) -> Iterator[Unknown | Term]:
    if not s.physics.viscous:
        yield pressure(s, "p", Role.PRESSURE)
        yield from balance(s, "p", s.velocity, "p")
    # Where the pressure is given, the balance holds too, and gives the outflow instead.
    if (walls := s.physics.fluid.pressure).data:
        elsewhere = np.setdiff1d(np.arange(s.grid.size), walls.fixed.nodes, assume_unique=True)
        yield Unknown(OUTFLOW, Role.OUTFLOW, Fixed(elsewhere, frozenset(), is_inside=True))
        yield Term(OUTFLOW, source=expansion(s, "p"), flux=s.velocity)
        for face in s.case.domain.faces:
            yield Term(OUTFLOW, source=-s.flow(NORMAL_SPEED, face), face=face)
