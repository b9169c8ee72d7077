"""Darcy's law, with inertia and Forchheimer's drag:

    inertia ∂t u + (alpha + forchheimer |u|) u + ∇p = force

With a water table it is multiplied by the mobility, since Newton's method does far better with what
falls to 0 than with its inverse. Where the rock lets no fluid move along a grid line, that part of
u is 0 instead.
"""

from collections.abc import Iterator

from parspec.case.names import velocity_names
from parspec.equations.symbols import RATE, Symbols, Vector, norm
from parspec.equations.tensors import Matrix, conducting, product, transposed, whole
from parspec.equations.term import Role, Term, Unknown
from parspec.formulas.expression import ZERO, Formula


def alpha(s: Symbols) -> Matrix:
    entries = {place: s.of(own) for place, own in s.physics.darcy.alpha.items()}
    return whole(s.tensor(entries), len(s.axes))


def imbalance(s: Symbols, names: list[str], p: str, with_alpha: bool = True) -> Vector:
    """force − inertia ∂t u − drag − ∇p,  for the unknowns of these names."""
    darcy, u = s.physics.darcy, list(map(Formula, names))
    drag = product(alpha(s), u) if with_alpha else [ZERO] * len(u)
    quadratic = s.of(darcy.forchheimer) * norm(u)
    forces = s.vector([s.of(own) for own in darcy.force])
    rest = [
        force - own - quadratic * speed - slope
        for force, own, speed, slope in zip(forces, drag, u, s.gradient(p), strict=True)
    ]
    if darcy.inertia or darcy.convective:  # which needs a momentum in pseudo-time
        rest = [own - s.storing(name) for own, name in zip(rest, names, strict=True)]
    return rest


def _times_mobility(s: Symbols, names: list[str]) -> Vector:
    """The same times the mobility, as a part of its typical value."""
    flow, rest = s.case.flow, imbalance(s, names, "p", with_alpha=False)
    known = {own: s.formula(own, "flow.mobility") for own in flow.mobility.values()}
    mobility = s.tensor({place: known[own] for place, own in flow.mobility.items()})
    driven = product(whole(mobility, len(s.axes)), rest)
    return [(a - Formula(u)) / flow.typical_mobility for a, u in zip(driven, names, strict=True)]


def terms(s: Symbols) -> Iterator[Unknown | Term]:
    if s.physics.viscous:
        return
    names, inertia, free = velocity_names(len(s.axes)), s.physics.darcy.inertia, conducting(s)
    s.components({(a,): name for a, name in enumerate(names)})
    blocked = [[float(a == b) - own for b, own in enumerate(row)] for a, row in enumerate(free)]
    law = _times_mobility(s, names) if s.case.flow.has_water_table else imbalance(s, names, "p")
    law = product(transposed(free), law)
    still = product(transposed(blocked), product(blocked, list(map(Formula, names))))
    resistance = alpha(s)[0][0] + inertia * RATE
    for a, name in enumerate(names):
        yield Unknown(name, Role.VELOCITY, row=len(s.case.scalars) + 1 + a, capacity=inertia)
        yield Term(name, source=law[a] - resistance * still[a])
