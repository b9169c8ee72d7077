"""How fast a disturbance of a steady state could grow or oscillate, from each term on its own.

These are local estimates from the Jacobian's coefficients, which place the shifts of the eigenvalue
search and pseudo-time steps.
"""

import math
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.equations.term import Role
from parspec.linear.blocks import coupled_groups, eigenvalues, least_eigenvalue
from parspec.physics.convection import Convection
from parspec.steady_state.linearisation import Linearisation


class Rates(NamedTuple):
    #: What is likely: the growth of sources and walls at its largest, and the rest in the mean.
    typical: float
    #: What is possible, anywhere in the box, with oscillation included.
    utmost: float
    #: The least at which the drag stops a flow that nothing drives: alpha/inertia.
    #: It is infinite unless modes crowd there, which viscosity prevents.
    drag_rate: float


def rates_of(linear: Linearisation, inertia: float) -> Rates:
    point, grid = linear.point, linear.grid
    growth, oscillation = _of_sources(linear)
    growth += _of_walls(linear)
    typical = utmost = point.diffusive_rate + growth
    speed, frequencies = np.linalg.norm(point.state.velocity, axis=0), [oscillation]
    for j, own in enumerate(point.terms):
        rising, either = _of_buoyancy(linear, j, inertia)
        spreading = _of_diffusivity(linear, j)
        carried = speed * linear.model.case.scalars[j].advected / own.capacity
        typical += grid.norms(np.array([rising + spreading, carried / grid.shortest_side])).sum()
        utmost += grid.largest(either + spreading)
        # Diffusion leaves only waves up to this number the time to grow.
        diffusivity = point.diffusive_rates[j] * (grid.shortest_side / math.pi) ** 2
        finest = math.pi * grid.finest
        frequencies.append(grid.largest(carried) * min(math.sqrt(typical / diffusivity), finest))
    drag = grid.extremes([least_eigenvalue(point.flow.alpha, grid.dimension)])[0][0]
    # With viscosity, finer flows stop faster, and so their rates do not crowd together.
    is_crowded = inertia and drag > 0 and not linear.model.darcy.viscosity
    drag_rate = float(drag / inertia) if is_crowded else math.inf
    if inertia and (
        factor := linear.model.darcy.convective
    ):  # a shear feeds the flow's disturbances
        convection = Convection(grid, factor, point.state.unprojected)
        shear = np.linalg.norm(np.array(convection.shear), axis=(0, 1)) / inertia
        typical, utmost = typical + grid.mean(shear), utmost + grid.largest(shear)
    return Rates(float(typical), float(max(typical, utmost, *frequencies)), drag_rate)


def _of_sources(linear: Linearisation) -> tuple[float, float]:
    """The eigenvalues of the sources' slopes at each node. A scalar's own slope counts too, since
    fast diffusion of the others can hold them still (Turing's instability).
    """
    terms, local = linear.point.terms, [(0.0, 0.0)]
    entries = {(i, j): s / terms[i].capacity for (i, j), s in linear.supplies.sources.items()}
    local += [(np.max(entry), 0.0) for (i, j), entry in entries.items() if i == j]
    for group in coupled_groups(len(terms), entries):
        if len(group) > 1:
            values = eigenvalues(entries, group)
            local.append((values.real.max(), values.imag.max()))
    growth, oscillation = linear.grid.extremes(np.transpose(local))[1]
    return float(growth), float(oscillation)


def _of_walls(linear: Linearisation) -> float:
    """An influx h δf feeds a layer at the wall, which grows at h² / (λ capacity)."""
    grid, rates = linear.grid, [0.0]
    for face, slopes in linear.supplies.walls.items():
        for i, own in enumerate(linear.point.terms):
            gain = slopes.get((i, i), 0.0)
            layer = np.maximum(gain, 0) ** 2 / grid.on(face, own.diffusion[i] * own.capacity)
            rates.append(np.max(layer, initial=0, where=np.isfinite(layer)))
    return grid.largest(float(max(rates)))


def _of_buoyancy(linear: Linearisation, j: int, inertia: float) -> tuple[Array, Array]:
    """A change of scalar j pushes the fluid by b δf, through the force or the drag. The fluid then
    moves along ∇f. The first rate is of growth, and the second of growth or restoring alike.
    """
    darcy, point, grid = linear.model.darcy, linear.point, linear.grid

    unknowns, own = point.unknowns, (point.unknowns.scalars.start + j, 0)
    speeds, pushed = unknowns.of(Role.VELOCITY), unknowns.of(Role.VISCOUS_VELOCITY)
    push = linear.vector([((k, 0), own) for k in pushed or speeds], -1.0)
    # A source that the flow feeds acts as −∇f does. The skew form has half of that here.
    gradient = linear.vector([(own, (k, 0)) for k in speeds], 1.0 + linear.is_skew)
    either = np.linalg.norm(push, axis=0) * np.linalg.norm(gradient, axis=0)
    rising = np.maximum(either - np.sum(push * gradient, axis=0), 0) / 2
    alpha = least_eigenvalue(point.flow.alpha, grid.dimension) + darcy.friction

    def rate(drive: Array) -> Array:
        """The positive root r of r (inertia r + alpha) = drive / capacity."""
        drive = drive / point.terms[j].capacity
        return 2 * drive / (alpha + np.sqrt(alpha**2 + 4 * inertia * drive))

    return rate(rising), rate(either)


def _of_diffusivity(linear: Linearisation, j: int) -> Value:
    """A diffusivity that depends on the scalar carries it at v = ∂λ/∂f ∇f. That can feed a
    disturbance at up to v² / (4 λ capacity).
    """
    own, row = linear.point.terms[j], linear.point.unknowns.scalars.start + j
    drift = linear.vector([((row, 1 + a), (row, 0)) for a in range(linear.grid.dimension)])
    if linear.is_skew and linear.model.case.scalars[j].advected:
        drift += linear.point.state.velocity / 2
    rate = np.sum(drift**2, axis=0) / (4 * own.diffusion[j] * own.capacity)
    return np.where(np.isfinite(rate), rate, 0)
