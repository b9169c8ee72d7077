"""A flow with viscosity. With  r = force − inertia ∂t v − drag − convective (v·∇)v − ∇p:

    momentum:    −viscosity ∇²v = r
    vorticity:   Ω_ij = viscosity (∂v_j/∂x_i − ∂v_i/∂x_j),  made continuous
    expansion:   e = q − storage ∂t p,  likewise
    pressure:    ∇·(v + K (r + ∇·Ω + viscosity ∇e)) = q − storage ∂t p
    projection:  u = v − K ∇φ,    ∇·u = q − storage ∂t p

Since ∇·Ω + viscosity ∇e is viscosity ∇²v, the pressure's last term is K times the residual of the
momentum. That is pressure stabilisation (PSPG), and it lets v and p have the same nodes. The
mobility K is that of Darcy's law with a friction in place of the viscous term. If the fluid's
balance has terms in p, the projection changes the pressure too: it is then p + φ.

A viscosity ν that varies has the stress ν (∇v + ∇vᵀ). With its gradient g, made continuous, that
is  ∇·(ν ∇v) + g·∇vᵀ + ν ∇e  in the momentum, and  ∇·Ω + 2 (g·∇vᵀ + ν ∇e)  for the pressure.
"""

from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np

from parspec.arrays import Value
from parspec.case.domain import Face
from parspec.case.names import velocity_names
from parspec.case.terms import TINY_SPEED
from parspec.equations.symbols import RATE, Symbols, Vector, dot, norm
from parspec.equations.tensors import Matrix, composed, conducting, product, transposed
from parspec.equations.term import Role, Term, Unknown, tie_of
from parspec.equations.terms.darcy import alpha, imbalance
from parspec.equations.terms.fluid import balance, expansion, pressure
from parspec.equations.third_direction import Indices
from parspec.formulas.expression import ONE, ZERO, Formula, number, plus
from parspec.formulas.matrices import inverse
from parspec.physics.physics import Viscous
from parspec.physics.viscous_walls import ViscousWalls

_EXPANSION, _POTENTIAL, _FIRST_PRESSURE = "#expansion", "#potential", "#pressure"
_VISCOSITY = "#viscosity"


def terms(s: Symbols) -> Iterator[Unknown | Term]:
    if not (viscous := s.physics.viscous):
        return
    darcy, has_pressure_terms = s.physics.darcy, s.physics.fluid.has_pressure_terms
    names, p = [f"#v{a}" for a in s.axes], _FIRST_PRESSURE if has_pressure_terms else "p"
    vorticities: dict[Indices, str] = {
        (i, j): f"#vorticity{i}{j}" for i, j in combinations(s.axes, 2)
    }
    s.components(vorticities)
    for own in (names, velocity_names(len(names))):
        s.components({(a,): name for a, name in enumerate(own)})
    v, mobility = list(map(Formula, names)), _mobility(s, viscous, names)
    convected = (darcy.convective * dot(v, s.gradient(name, highest=0)) for name in names)
    r = [own - carried for own, carried in zip(imbalance(s, names, p), convected, strict=True)]
    swelling = [ZERO] * len(v)
    if not (given := expansion(s, p)).is_zero:
        yield Unknown(_EXPANSION, Role.DERIVED)
        yield Term(_EXPANSION, source=given - Formula(_EXPANSION))
        swelling = [_viscosity(s) * own for own in s.gradient(_EXPANSION)]
    turned = [ZERO] * len(v)
    if darcy.stresses:
        yield Unknown(_VISCOSITY, Role.DERIVED)
        yield Term(_VISCOSITY, source=_viscosity(s) - Formula(_VISCOSITY))
        slopes = transposed([s.gradient(name, highest=0) for name in names])
        turned = product(slopes, s.gradient(_VISCOSITY, highest=0))
        r = _plus(r, _plus(turned, swelling))
    yield from _momentum(s, viscous.walls, names, r, p)

    stresses = _plus(turned, swelling)
    for (i, j), name in vorticities.items():
        curl = _viscosity(s) * (s.gradient(names[j])[i] - s.gradient(names[i])[j])
        yield Unknown(name, Role.DERIVED)
        yield Term(name, source=_weight_of_copies(s, mobility) * (curl - Formula(name)))
        across = s.gradient(name, highest=-1)
        stresses[j] += across[i]
        stresses[i] -= across[j]
        if s.lacks_azimuth:
            stresses[1] += _over_radius(s, name, across[0])
    yield pressure(s, p, Role.PRESSURE)
    yield from balance(s, p, _plus(v, product(mobility, _plus(r, stresses))), p)

    if has_pressure_terms:
        yield (potential := pressure(s, "p", Role.POTENTIAL))
        push = [old - new for old, new in zip(s.gradient(p), s.gradient("p"), strict=True)]
    else:
        yield (potential := Unknown(_POTENTIAL, Role.POTENTIAL, s.physics.fluid.pressure.fixed))
        push = [-own for own in s.gradient(_POTENTIAL)]
    yield from balance(s, potential.name, s.velocity, "p")
    projected = _plus(v, product(mobility, push))
    is_kept = s.constant(s.grid.holes.mask if s.grid.holes else 1.0)
    for a, name in enumerate(velocity_names(len(v))):
        yield Unknown(name, Role.VELOCITY, row=len(s.case.scalars) + 1 + a)
        yield Term(name, source=is_kept * projected[a] - Formula(name))


def _viscosity(s: Symbols) -> Formula:
    darcy = s.physics.darcy
    return s.of(darcy.stresses[0]) if darcy.stresses else number(darcy.viscosity)


def _plus(one: Vector, other: Vector) -> Vector:
    return [a + b for a, b in zip(one, other, strict=True)]


def _mobility(s: Symbols, viscous: Viscous, names: list[str]) -> Matrix:
    """K = (inertia · rate + friction + the slope of the drag)⁻¹, where the rock has a flow."""
    darcy, v, resistance = s.physics.darcy, list(map(Formula, names)), alpha(s)
    quadratic, speed = s.of(darcy.forchheimer), norm(v)
    friction = s.constant(darcy.friction + viscous.corner_friction)
    shift = darcy.inertia * RATE + friction * (_viscosity(s) / darcy.viscosity)
    for a in s.axes:
        resistance[a] = _plus(
            resistance[a], [quadratic * v[a] / (speed + TINY_SPEED) * b for b in v]
        )
        resistance[a][a] += shift + quadratic * speed
    free = conducting(s)
    return composed(composed(free, inverse(resistance)), transposed(free))


def _weight_of_copies(s: Symbols, mobility: Matrix) -> Formula:
    """Ω falls to 0 within tight rock, in a layer that the grid may miss. So the fluid beside that
    keeps its own, as each copy of a node counts by its mobility.
    """
    if not s.grid.gather_scatter:
        return ONE
    first = (np.abs(own(s.constants)) for own in conducting(s)[0])
    is_sealed = s.grid.gather_scatter.summed(sum(first, np.zeros(s.grid.shape))) == 0
    return mobility[0][0] + s.constant(s.grid.compact(is_sealed / s.physics.darcy.friction))


def _over_radius(s: Symbols, name: str, slope: Formula) -> Formula:
    """f / r, which on the axis is ∂f/∂r."""
    return dot(s.over_radius, [Formula(name), slope])


def _momentum(
    s: Symbols, walls: ViscousWalls, names: list[str], r: Vector, p: str
) -> Iterator[Unknown | Term]:
    darcy, first = s.physics.darcy, len(s.case.scalars) + 1 + s.grid.dimension
    for a, (fixed, direction) in enumerate(walls.components(s.third.wavenumber if s.third else 0)):
        name, values = names[a], partial(_wall_values, s, walls, a)
        yield Unknown(
            name, Role.VISCOUS_VELOCITY, fixed, values, first + a, darcy.inertia, direction
        )
        yield Term(name, source=r[a], flux=[-_viscosity(s) * own for own in s.gradient(name)])
    if s.lacks_azimuth:  # v_r / r², whose weak form on the axis is ∂v_r/∂r ∂w/∂r
        (inverse, on_axis), slope = s.over_radius, s.gradient(names[0])[0]
        hoop = _viscosity(s) * Formula(names[0]) * inverse * inverse
        yield Term(names[0], source=-hoop, flux=[-_viscosity(s) * on_axis * slope, ZERO])
    for face in walls.loose:
        for name, traction in zip(names, _traction(s, walls, face, names, p), strict=True):
            yield Term(name, source=traction, face=face)
    if any(own.is_nonlinear for own in s.physics.fluid.u_normal.values()):
        yield from _ties(s, walls, names[: s.grid.dimension], p)


def _traction(s: Symbols, walls: ViscousWalls, face: Face, names: list[str], p: str) -> Vector:
    """viscosity ∂v/∂n. With slip, its part along the face is  stress − viscosity (∇v)ᵀ n.  Across
    an open face it is  viscosity (e − the divergence within the face).
    """
    darcy, n = s.physics.darcy, s.normal(face)
    slopes = [[s.on(face, _viscosity(s) * own) for own in s.gradient(name)] for name in names]
    divergence = plus(*(s.gradient(name)[c] for c, name in enumerate(names)))
    if s.lacks_azimuth:
        divergence += _over_radius(s, names[0], s.gradient(names[0])[0])
    wanted = ZERO if expansion(s, p).is_zero else Formula(_EXPANSION)
    traction = product(slopes, n)
    across = dot(traction, n) + s.on(face, _viscosity(s) * (wanted - divergence))
    if face in walls.slipping:
        stress = s.vector([s.of(own) for own in darcy.tangential.get(face, ())])
        traction = _plus(stress, [-own for own in product(transposed(slopes), n)])
    return _plus(traction, [(across - dot(traction, n)) * own for own in n])


def _wall_data(
    s: Symbols, time: float, rate: float
) -> tuple[dict[Face, list[Value]], dict[Face, Value]]:
    """The faces' own velocities, and those outflows that do not follow the fields."""
    fluid, vectors = s.physics.fluid, s.physics.darcy.tangential.items()
    tangential = {face: [part(time) for part in vector] for face, vector in vectors}
    if not fluid.follows_state:
        return tangential, s.supplied(time, rate).u_normal
    known = ((face, own) for face, own in fluid.u_normal.items() if not own.is_nonlinear)
    return tangential, {face: fluid.in_open_rock(own(time), face) for face, own in known}


def _wall_values(s: Symbols, walls: ViscousWalls, a: int, time: float, rate: float) -> Value:
    return walls.values(*_wall_data(s, time, rate))[a]


def _ties(s: Symbols, walls: ViscousWalls, names: list[str], p: str) -> Iterator[Term]:
    """The velocity of walls whose u·n follows the fields, weighed as the friction is."""
    v, friction = list(map(Formula, names)), s.physics.darcy.friction

    def known(a: int, time: float, rate: float) -> Value:
        tangential, outflows = _wall_data(s, time, rate)
        return walls.velocity(walls.moving(tangential), outflows)[a]

    for a, name in enumerate(names):
        own = dot(list(map(s.constant, walls.dual[a])), v) if walls.is_turned else v[a]
        yield Term(tie_of(name), source=friction * (s.timed(partial(known, a)) - own))
    for face in (face for face, own in s.physics.fluid.u_normal.items() if own.is_nonlinear):
        for name, part in zip(names, walls.velocity({}, {face: 1.0}), strict=True):
            weight = s.constant(friction * s.grid.on(face, part) * s.grid.thickness(face))
            yield Term(tie_of(name), source=weight * s.u_normal(face, p), face=face)
