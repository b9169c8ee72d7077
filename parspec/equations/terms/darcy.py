"""Darcy's law, with inertia and Forchheimer's drag:

    inertia ∂t u + (alpha + forchheimer |u|) u + ∇p = force

Where the rock lets no fluid move along a grid line, that part of u is 0 instead.
"""

from collections.abc import Iterator

from parspec.case.schema import velocity_names
from parspec.equations.symbols import RATE, Symbols, Vector, norm
from parspec.equations.tensors import Matrix, conducting, product, transposed, whole
from parspec.equations.term import Role, Term, Unknown
from parspec.formulas.expression import Formula


def alpha(s: Symbols) -> Matrix:
    entries = {place: s.of(own) for place, own in s.physics.darcy.alpha.items()}
    return whole(s.tensor(entries), len(s.axes))


def imbalance(s: Symbols, names: list[str], p: str) -> Vector:
    """force − inertia ∂t u − drag − ∇p,  for the unknowns of these names."""
    darcy, u = s.physics.darcy, list(map(Formula, names))
    drag, quadratic = product(alpha(s), u), s.of(darcy.forchheimer) * norm(u)
    forces = s.vector([s.of(own) for own in darcy.force])
    rest = [
        force - own - quadratic * speed - slope
        for force, own, speed, slope in zip(forces, drag, u, s.gradient(p), strict=True)
    ]
    if darcy.inertia or darcy.convective:  # which needs a momentum in pseudo-time
        rest = [own - s.storing(name) for own, name in zip(rest, names, strict=True)]
    return rest


def terms(s: Symbols) -> Iterator[Unknown | Term]:
    if s.physics.viscous:
        return
    names, inertia, free = velocity_names(len(s.axes)), s.physics.darcy.inertia, conducting(s)
    s.components({(a,): name for a, name in enumerate(names)})
    blocked = [[float(a == b) - own for b, own in enumerate(row)] for a, row in enumerate(free)]
    law = product(transposed(free), imbalance(s, names, "p"))
    still = product(transposed(blocked), product(blocked, list(map(Formula, names))))
    resistance = alpha(s)[0][0] + inertia * RATE
    for a, name in enumerate(names):
        yield Unknown(name, Role.VELOCITY, row=len(s.case.scalars) + 1 + a, capacity=inertia)
        yield Term(name, source=law[a] - resistance * still[a])
