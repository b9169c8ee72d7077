"""The changes of an orbit that a period hands on as they are, whatever the parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.equations.term import Role
from parspec.linear_stability.resolvent import closed_regions
from parspec.linear_stability.spectrum import Freedom
from parspec.orbits.tangent import Tangent
from parspec.parallel.collective import total
from parspec.steady_state.conserved import Level
from parspec.steady_state.drift import NO_PATTERN, data_are_uniform
from parspec.system.frame import sliding
from parspec.system.unknowns import PRESSURES

#: Two directions are one if less than this part of one lies across the other. So it is for a wave
#: that only travels.
_ACROSS = 1e-2
#: Parts of the period at which the data are looked at, which are special to no case.
_LOOKS = 0.146, 0.618


class Neutral(NamedTuple):
    """Of the unknowns that have a time derivative, at the start of the period."""

    freedom: Freedom
    direction: Array
    #: Its product with a change is the multiple of the `direction` in that.
    row: Array
    #: The multiple that the orbit lacks.
    lack: float = 0.0


def neutrals_of(tangent: Tangent, is_free: bool) -> list[Neutral]:
    grid, found = tangent.grid, list[Neutral]()

    def product(row: Array, change: Array) -> float:
        return float(total(grid.comm, np.vdot(row, change)))

    metric = grid.weights / (grid.volume * tangent.units**2)
    for freedom, whole in _symmetries(tangent, is_free):
        direction = whole = whole[tangent.rows]
        for other in found:
            direction = direction - product(other.row, direction) * other.direction
        size = product(metric * direction, direction)
        if size > max(_ACROSS**2 * product(metric * whole, whole), NO_PATTERN**2):
            found.append(Neutral(freedom, direction, metric * direction / size))
    for whole, row, excess in _amounts(tangent):
        direction = whole[tangent.rows] / np.sqrt(
            product(metric * whole[tangent.rows], whole[tangent.rows])
        )
        size = product(row[tangent.rows], direction)
        found.append(Neutral(Freedom.AMOUNT, direction, row[tangent.rows] / size, -excess / size))
    return found


def _symmetries(tangent: Tangent, is_free: bool) -> Iterator[tuple[Freedom, Array]]:
    """A shift in time, and a slide along each periodic axis whose data are uniform."""
    point, grid, orbit = tangent.linear.point, tangent.grid, tangent.collocation.orbit
    if is_free:
        yield Freedom.PHASE, orbit.slopes()[-1, -1] / (2 * np.pi)
    vectors = [point.unknowns.of(Role.VELOCITY)]
    vectors += [point.unknowns.of(Role.VISCOUS_VELOCITY)] * (not point.unknowns.to_terms)
    for a, axis in enumerate(grid.axes):
        times = (part * orbit.period for part in _LOOKS)
        if axis.periodic and all(data_are_uniform(point.model, a, point.scalars, t) for t in times):
            slide = np.array([sliding(grid, a, own) for own in point.fields])
            for rows in filter(None, vectors):  # round a ring, they turn as they slide
                fluxes = grid.flux(point.fields[rows])
                slide[rows] = grid.to_velocity(np.array([sliding(grid, a, own) for own in fluxes]))
            yield Freedom.TRANSLATION, slide * axis.length / (2 * np.pi)


def _amounts(tangent: Tangent) -> Iterator[tuple[Array, Array, float]]:
    """For each that is conserved: a way to add to it, its slopes, and its excess."""
    point, grid = tangent.linear.point, tangent.grid
    model, unknowns = point.model, point.unknowns
    for amount in point.steady.amounts:
        level, (way, row) = (
            Level(model, unknowns, amount, point.terms, 1.0),
            np.zeros((2, *unknowns.shape)),
        )
        way[unknowns.scalars][amount.members[0]], row[: unknowns.count] = (
            1.0,
            level.slopes(point.fields),
        )
        yield way, row, level.excess(point.fields)
    regions, pressures = model.fluid.regions, unknowns.of(*PRESSURES)
    for region in np.flatnonzero(closed_regions(point)):
        way, row = np.zeros((2, *unknowns.shape))
        way[pressures] = regions.spread(1.0 * (np.arange(regions.count) == region))
        row[pressures[-1]] = (
            way[pressures[-1]] * model.fluid.capacity(point.state.pressure) * grid.weights
        )
        yield way, row, 0.0
    for a in model.flow.coasting(point.flow) if model.darcy.inertia else ():
        (way, row), j = np.zeros((2, *unknowns.shape)), unknowns.of(Role.VISCOUS_VELOCITY)[a]
        way[j], row[j] = 1.0, grid.weights
        yield way, row, 0.0
