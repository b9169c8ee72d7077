"""Sources and wall fluxes that react faster than a step, which a step must take implicitly.

About the fields f*, a source becomes S(f*) + Σ_j ∂S/∂f_j (f_j − f*_j). Iterating on that is
Newton's method. All scalars' sources are treated alike, so what they conserve stays conserved.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Face
from parspec.grid.grid import Grid
from parspec.physics.equation import Terms
from parspec.physics.transport import Transport
from parspec.physics.velocity import Velocity

#: A lagged source is stable, and converges fast, while its rate is below this part of the step's.
_STIFF = 0.25


class Slopes(NamedTuple):
    #: ∂ source_i / ∂f_j by (i, j)
    sources: dict[tuple[int, int], Value]
    #: ∂ flux_i / ∂f_i by (i, face)
    walls: dict[tuple[int, Face], Value]


def slopes_of(
    transport: Transport,
    time: float,
    scalars: Array,
    motion: Velocity | None,
    scales: Callable[[], Array],
) -> Slopes:
    slopes = Slopes({}, {})
    for i, equation in enumerate(transport.equations):
        for j, slope in equation.source.slopes(time, scalars, motion, scales).items():
            slopes.sources[i, j] = slope
        for face, flux in equation.flux.items():
            if i in (
                own := flux.slopes(time, scalars, motion, scales) if i in flux.depends else {}
            ):
                slopes.walls[i, face] = own[i]
    return slopes


def reaction_rate(grid: Grid, terms: list[Terms], slopes: Slopes, damping: bool = False) -> float:
    """The fastest rate at which a source changes its own scalar, directly or through another.

    With `damping`, one that makes its own scalar grow does not count.
    """
    rates = [0.0]
    for (i, j), slope in slopes.sources.items():
        capacity = terms[i].capacity
        if i == j:
            own = slope if isinstance(capacity, float) else slope / capacity
            rate = -np.min(own) if damping else np.max(np.abs(own))
            rates.append(rate / capacity if isinstance(capacity, float) else rate)
        elif i < j and (j, i) in slopes.sources:
            loop = slope * slopes.sources[j, i] / (capacity * terms[j].capacity)
            rates.append(np.sqrt(np.max(np.abs(loop))))
    return grid.largest(float(max(rates)))


def stiff_part(grid: Grid, terms: list[Terms], slopes: Slopes, rate: float) -> Slopes | None:
    """The slopes to take implicitly in a step with ∂t f = rate · f − past, if any."""
    is_stiff = slopes.sources and reaction_rate(grid, terms, slopes, True) > _STIFF * rate
    walls = {}
    for (i, face), slope in slopes.walls.items():
        # In one step, a change of the wall's value by 1 draws this flux from within.
        uptake = np.sqrt(grid.on(face, rate * terms[i].capacity * terms[i].diffusion[i]))
        if grid.largest(-slope - _STIFF * uptake) > 0:
            walls[i, face] = slope
    return Slopes(slopes.sources if is_stiff else {}, walls) if is_stiff or walls else None


def linearised(grid: Grid, terms: list[Terms], slopes: Slopes, scalars: Array) -> list[Terms]:
    """Growth is left explicit: a step that is too long for it should fail, not turn it round."""
    own = [slope / terms[i].capacity for (i, j), slope in slopes.sources.items() if i == j]
    damps = sum(own, 0.0) <= 0
    result = [
        replace(t, flux={**t.flux}, transfer={**t.transfer}, reaction={**t.reaction}) for t in terms
    ]
    for (i, j), slope in slopes.sources.items():
        reaction = -slope * damps
        result[i].reaction[j] = result[i].reaction.get(j, 0.0) + reaction
        result[i].source = result[i].source + reaction * scalars[j]
    for (i, face), slope in slopes.walls.items():
        transfer = -slope * (slope < 0)
        result[i].transfer[face] = result[i].transfer.get(face, 0.0) + transfer
        result[i].flux[face] = result[i].flux[face] + transfer * grid.on(face, scalars[i])
    return result
