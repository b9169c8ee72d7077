"""The metric terms of a map, by the grid's own derivatives of the nodes' places.

Those satisfy the discrete identity Σ_a ∂(det G ∇ξ_a)/∂ξ_a = 0, so a uniform flow has no divergence.
In 3D that takes the curl form of Kopriva (2006).
"""

import math
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, Array, Value
from parspec.case.mapping import place_text
from parspec.errors import InputError
from parspec.formulas.discontinuities import sided
from parspec.grid.grid import Grid
from parspec.parallel.collective import agreed

#: The two copies of a node may differ by this part of the domain, as a switch beside the edge does.
_TORN = 1e-7
#: The rounding error of a derivative, over that of the values divided by the least gap.
_ROUNDING = 8 * np.finfo(float).eps


class Metric(NamedTuple):
    position: list[Array]
    #: ∂x_c/∂ξ_a, indexed [a][c].
    tangents: list[list[Value]]
    #: J ∇ξ_a, indexed [a][c], where J is the real volume over the box's.
    areas: list[list[Value]]
    jacobian: Value
    #: The relative rounding error of all these.
    noise: float


def levelled(grid: Grid, value: Value, tolerance: float) -> Value:
    """Without the axes along which it changes by no more than `tolerance`, as the metric terms of
    an annulus do along its angle. The solves stay direct if no more than one axis is left.
    """
    if isinstance(value, float):
        return 0.0 if abs(value) <= tolerance else value
    (low,), (high,) = grid.extremes([value])
    if high - low <= 2 * tolerance:
        return levelled(grid, agreed(grid.comm, grid.mean(value)), tolerance)
    for a in grid.axes_of([value]):
        axis = grid.axes[a]
        mean = grid.contract(a, axis.weights / axis.measure, np.ascontiguousarray(value))
        if grid.largest(abs(value - mean)) <= tolerance:
            value = mean
    return value


def refuse_where(grid: Grid, is_wrong: Array, complaint: str) -> None:
    """On all ranks, with the first such node in the place of {}."""
    if grid.largest(float(is_wrong.any())):
        nodes = [grid.variables[name] for name in AXES[: grid.dimension]]
        wrong, *nodes = np.broadcast_arrays(is_wrong, *nodes)
        place = place_text([own.flat[np.argmax(wrong)] for own in nodes]) if wrong.any() else ""
        raise InputError(complaint.format(next(filter(None, grid.comm.allgather(place)))))


def _position(grid: Grid) -> Array:
    given = np.array(
        [np.zeros(grid.shape) + sided(f)(grid.variables) for f in grid.domain.position]
    )
    joined = grid.all_copies.scatter(given.copy())
    low, high = grid.extremes(given)
    is_torn = abs(given - joined).max(axis=0) > _TORN * (high - low).max()
    refuse_where(grid, is_torn, "domain.map jumps at {}. It may have kinks, but no gaps")
    return joined


def metric_of(grid: Grid) -> Metric:
    """For a grid of the box."""
    domain, axes, position = grid.domain, range(grid.dimension), _position(grid)
    assert domain.map
    # The places are a periodic part, and a ramp along each periodic axis.
    ramps = [np.divide(domain.shifts[a], grid.axes[a].length).tolist() for a in axes]
    waves = [position[c] - sum(ramps[a][c] * grid.variables[AXES[a]] for a in axes) for c in axes]
    waves = [wave - agreed(grid.comm, grid.mean(wave)) for wave in waves]

    def slope(a: int, field: Array) -> Array:
        """The adjoint takes the highest Fourier mode to itself, and must cancel this."""
        return -grid.adjoint(a, field) if grid.axes[a].periodic else grid.derivative(a, field)

    tangents = np.array([[slope(a, waves[c]) + ramps[a][c] for c in axes] for a in axes])
    if grid.dimension == 2:
        areas = np.array([[tangents[1, 1], -tangents[1, 0]], [-tangents[0, 1], tangents[0, 0]]])
    else:
        areas = np.zeros_like(tangents)
        for a, c in np.ndindex(3, 3):
            for b, d, sign in (((a + 1) % 3, (a + 2) % 3, 1), ((a + 2) % 3, (a + 1) % 3, -1)):
                other = tangents[d, c - 1]
                areas[a, c] += sign * (slope(b, waves[c - 2] * other) + ramps[b][c - 2] * other)
    areas *= domain.map.orientation
    if grid.holes:  # in which the map need not be sound
        areas, tangents = grid.holes.fill(areas), grid.holes.fill(tangents)
    # The tangents are then taken as the inverse of the areas, so that fluxes and velocities agree.
    matrices = np.moveaxis(areas, (0, 1), (-2, -1))
    determinant = domain.map.orientation * np.linalg.det(matrices)
    refuse_where(
        grid,
        ~(determinant > 0) | ~(np.sum(areas[0] * tangents[0], axis=0) > 0),
        "the grid is too coarse for domain.map, and folds at {}. Raise domain.degree",
    )
    jacobian = determinant ** (1 / (grid.dimension - 1))
    tangents = np.moveaxis(np.linalg.inv(matrices), (-1, -2), (0, 1)) * jacobian
    rings = grid.filled(ring(grid, position[0], tangents[0, 0]))
    areas, jacobian = areas * rings, jacobian * rings
    size, sides = (
        grid.largest(abs(position)),
        [grid.mean(np.linalg.norm(t, axis=0)) for t in tangents],
    )
    gap = min(side * axis.spacing.min() for side, axis in zip(sides, grid.axes, strict=True))
    noise = agreed(
        grid.comm, _ROUNDING * (size / gap) * math.sqrt(max(domain.nodes)) ** (grid.dimension - 2)
    )

    def tidied(vectors: Array) -> list[list[Value]]:
        sizes = [grid.mean(np.linalg.norm(own, axis=0)) for own in vectors]
        pairs = zip(vectors, sizes, strict=True)
        return [[levelled(grid, part.copy(), noise * size) for part in own] for own, size in pairs]

    jacobian = levelled(grid, jacobian, noise * grid.mean(jacobian))
    return Metric(list(position), tidied(tangents), tidied(areas), jacobian, noise)


def ring(grid: Grid, radius: Array, slope: Value) -> Value:
    """2π r, over the part of it that the quadrature has already. On the axis that is ∂r/∂ξ."""
    if not grid.domain.axisymmetric:
        return 1.0
    if grid.domain.pole is None:
        return 2 * math.pi * radius
    distance = grid.variables[AXES[0]] - grid.domain.pole
    return np.divide(radius, distance, out=np.zeros(grid.shape) + slope, where=distance > 0)
