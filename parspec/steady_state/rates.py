"""How fast a disturbance of a steady state could grow or oscillate, from each term on its own.

These are local estimates from the Jacobian's coefficients, which place the shifts of the eigenvalue
search and pseudo-time steps.
"""

import math
from itertools import combinations_with_replacement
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
        drift = _drift_of_sources(linear, j)
        spreading = _of_diffusivity(linear, j, drift)
        carried = (
            speed * linear.model.case.scalars[j].advected + np.linalg.norm(drift, axis=0)
        ) / own.capacity
        typical += grid.norms(np.array([rising + spreading, carried / grid.shortest_side])).sum()
        utmost += grid.largest(either + spreading)
        # Diffusion leaves only waves up to this number the time to grow.
        diffusivity = point.diffusive_rates[j] * (grid.shortest_side / math.pi) ** 2
        finest = math.pi * grid.finest
        frequencies.append(grid.largest(carried) * min(math.sqrt(typical / diffusivity), finest))
    least, turning = _resistance(linear)
    drag = grid.extremes([least])[0][0]
    if inertia:  # a force that follows the velocity may feed it, or turn it
        typical, utmost = (own + max(-drag, 0) / inertia for own in (typical, utmost))
        frequencies.append(grid.largest(turning) / inertia)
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


def _resistance(linear: Linearisation) -> tuple[Value, Value]:
    """Of the slope of the drag, less that of the force: the least eigenvalue of its symmetric part,
    and the size of the rest.
    """
    grid, darcy, point = linear.grid, linear.model.darcy, linear.point
    if not darcy.is_general:
        return least_eigenvalue(point.flow.alpha, grid.dimension), 0.0
    speeds, own = point.unknowns.of(Role.VELOCITY), point.unknowns.of(Role.VISCOUS_VELOCITY)
    matrix = np.array([linear.vector([((i, 0), (j, 0)) for j in speeds]) for i in own or speeds])
    for (a, b), alpha in point.flow.alpha.items() if own else ():  # which act on another velocity
        matrix[a, b] += alpha * (1 + (a != b))
    mirrored, pairs = matrix.swapaxes(0, 1), combinations_with_replacement(range(len(matrix)), 2)
    least = least_eigenvalue({(a, b): (matrix + mirrored)[a, b] / 2 for a, b in pairs}, len(matrix))
    return grid.filled(least), grid.filled(np.linalg.norm(matrix - mirrored, axis=(0, 1)) / 2)


def _drift_of_sources(linear: Linearisation, j: int) -> Array:
    """A source that takes its scalar's gradient carries it, as a flow does."""
    point, grid = linear.point, linear.grid
    if j not in linear.model.transport.equations[j].source.slopes_taken:
        return np.zeros([1] * (1 + grid.dimension))
    row = point.unknowns.scalars.start + j
    whole = linear.vector([((row, 0), (row, 1 + a)) for a in range(grid.dimension)])
    return whole - point.state.velocity * linear.model.case.scalars[j].advected / (
        1 + linear.is_skew
    )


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
    darcy, point = linear.model.darcy, linear.point
    unknowns, own = point.unknowns, (point.unknowns.scalars.start + j, 0)
    speeds, pushed = unknowns.of(Role.VELOCITY), unknowns.of(Role.VISCOUS_VELOCITY)
    push = linear.vector([((k, 0), own) for k in pushed or speeds], -1.0)
    # A source that the flow feeds acts as −∇f does. The skew form has half of that here.
    gradient = linear.vector([(own, (k, 0)) for k in speeds], 1.0 + linear.is_skew)
    either = np.linalg.norm(push, axis=0) * np.linalg.norm(gradient, axis=0)
    rising = np.maximum(either - np.sum(push * gradient, axis=0), 0) / 2
    alpha = np.maximum(_resistance(linear)[0], 0) + darcy.friction

    def rate(drive: Array) -> Array:
        """The positive root r of r (inertia r + alpha) = drive / capacity."""
        drive = drive / point.terms[j].capacity
        return 2 * drive / (alpha + np.sqrt(alpha**2 + 4 * inertia * drive))

    return linear.grid.without_holes(rate(rising)), linear.grid.without_holes(rate(either))


def _of_diffusivity(linear: Linearisation, j: int, more: Array) -> Value:
    """A diffusivity that depends on the scalar carries it at v = ∂λ/∂f ∇f. That can feed a
    disturbance at up to v² / (4 λ capacity).
    """
    own, row = linear.point.terms[j], linear.point.unknowns.scalars.start + j
    drift = linear.vector([((row, 1 + a), (row, 0)) for a in range(linear.grid.dimension)])
    if linear.is_skew and linear.model.case.scalars[j].advected:
        drift += linear.point.state.velocity / 2
    rate = np.sum((abs(drift) + abs(more)) ** 2, axis=0) / (4 * own.diffusion[j] * own.capacity)
    return np.where(np.isfinite(rate), rate, 0)
