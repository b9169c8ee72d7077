"""How well the grid resolves the fields, from the tail of their spectra."""

import math
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.case.domain import Domain
from parspec.grid.grid import Grid
from parspec.grid.pointwise import combine
from parspec.model.model import Model
from parspec.physics.scales import ROUNDING
from parspec.physics.state import State

COARSE = 1e-3
_GOAL = 1e-5
#: What is left of a field at this part of its scale may be no more than the errors of its solves.
_UNIFORM = 1e-5
_VELOCITY = "the velocity"
#: The velocity is a derivative, so its tail is larger by about this much for the same accuracy.
_VELOCITY_ALLOWANCE = 30.0


class Tail(NamedTuple):
    """The worst field and axis. `size` is the root mean square of the highest eighth of each
    element's modes, relative to that of the field about its mean."""

    size: float
    field: str
    #: For each axis, the tail of the worst field along it, and the element that has most of it.
    by_axis: list[float]
    elements: list[int]

    def advice(self, domain: Domain) -> str:
        """A warning, with the degrees at which a spectrum that falls as it does would be fine."""
        wanted = [
            4 * math.ceil(degree * min(2.0, math.log(_GOAL) / math.log(min(tail, 0.5))) / 4)
            if tail > 0.1 * COARSE
            else degree
            for degree, tail in zip(domain.degrees, self.by_axis, strict=True)
        ]
        a = int(np.argmax(self.by_axis))
        share = self.size * (_VELOCITY_ALLOWANCE if self.field == _VELOCITY else 1)
        name, where, other = domain.coordinates[a], "", ""
        if domain.elements[a] > 1:
            low, high = domain.edges[a][self.elements[a] :][:2]
            where = f", most of it in the element from {name} = {low:.8g} to {high:.8g}"
            other = ", or more domain.elements or domain.edges there"
        return (
            f"the grid is too coarse: the highest modes along {name} hold {share:.1e} of "
            f"{self.field}{where}. Try --set 'domain.degree={wanted}'{other}. Or let "
            "--accuracy 1e-3 find the grid"
        )


def spectral_tail(model: Model, state: State, with_velocity: bool = True) -> Tail:
    """Of the scalars, or of the pressure if there are none; and of the velocity."""
    grid, tolerance = model.grid, _UNIFORM * COARSE
    if len(state.scalars):
        tail = tail_of(grid, state.scalars, state.names, model.scales(tolerance, state.scalars))
    else:
        # A force or a stress that the drag bears alone leaves nothing but errors in the pressure.
        viscosity = model.darcy.viscosity
        stress = viscosity * abs(state.velocity) / grid.shortest_side if viscosity else 0.0
        forces = (abs(own(state.time)) * grid.shortest_side for own in model.darcy.force)
        scale = ROUNDING / tolerance * grid.largest(np.abs(state.pressure))
        scale = max(scale, grid.extremes([stress, *forces])[1].max())
        tail = tail_of(grid, state.pressure[None], ["p"], np.array([scale]))
    if not with_velocity:
        return tail
    # A steady through-flow is part of what the velocity is measured against. So is the flow that
    # the force could drive: of that, a fluid at rest keeps the share of the force's own tail.
    driven = model.driven_speed(state, tolerance)
    reference = _VELOCITY_ALLOWANCE * grid.norms(state.velocity).max() + driven
    high = [
        sum(parts) for parts in zip(*(_energies(grid, u)[0] for u in state.velocity), strict=True)
    ]
    flow = _tail(_VELOCITY, high, reference**2)
    return flow if flow.size > tail.size else tail


def scalar_tail(model: Model, i: int, field: Array) -> Tail:
    """Of a field that stands for scalar i."""
    ((low,), (high,)), count = model.grid.extremes([field]), len(model.case.scalars)
    scale = model.scales.covering(_UNIFORM * COARSE, [low] * count, [high] * count)[i : i + 1]
    return tail_of(model.grid, field[None], model.transport.names[i : i + 1], scale)


def tail_of(
    grid: Grid, fields: Array, names: list[str], scales: Array, is_mode: bool = False
) -> Tail:
    """A mode may be a single wave along a periodic axis, which three nodes hold exactly."""
    tails, counts = [], [not (is_mode and axis.periodic and axis.size == 3) for axis in grid.axes]
    for field, name, scale in zip(fields, names, scales, strict=False):
        high, everything = _energies(grid, field)
        high = [part * counted for part, counted in zip(high, counts, strict=True)]
        tails.append(_tail(name, high, everything + (_UNIFORM * scale) ** 2))
    return tails[int(np.argmax([tail.size for tail in tails]))]


def _tail(name: str, high: list[Array], reference: float) -> Tail:
    by_axis = np.sqrt([part.sum() / max(reference, np.finfo(float).tiny) for part in high])
    return Tail(float(by_axis.max()), name, by_axis.tolist(), [int(np.argmax(p)) for p in high])


def _energies(grid: Grid, field: Array) -> tuple[list[Array], float]:
    """For each axis and element, the energy of the highest modes; and that of the whole field."""
    profiles, high = [], []
    with grid.scratch(2) as (varying, amplitudes):
        combine(varying, [(field,), (-grid.mean(field),)])
        for a, axis in enumerate(grid.axes):
            grid.apply(a, axis.spectrum, varying, amplitudes)
            squares = grid.without_holes(combine(amplitudes, [(amplitudes, amplitudes)]))
            profiles.append(grid.reductions.total(grid.profile(a, squares).tolist()))
    grid.reductions.settle()
    for axis, profile in zip(grid.axes, profiles, strict=True):
        energy = axis.powers * np.array(profile)
        highest = max(axis.block // 8, 2 if axis.block > 5 else 1)
        is_high = axis.orders >= axis.block - highest
        high.append((energy * is_high).reshape(axis.elements, -1).sum(axis=1))
    return high, float(energy.sum())
