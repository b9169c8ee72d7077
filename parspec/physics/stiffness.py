"""The slopes of sources and wall fluxes, and whether they react faster than a step.

About the fields f*, a supply becomes S(f*) + Σ_j ∂S/∂f_j (f_j − f*_j). All supplies of all scalars
are lagged alike, or linearised alike. So what one scalar passes to another, the other receives.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Face
from parspec.grid.grid import Grid
from parspec.physics.coefficient import Coefficient
from parspec.physics.equation import Terms
from parspec.physics.transport import Transport

#: A lagged supply is stable, and converges fast, while its rate is below this part of the step's.
STIFF = 0.25


class SupplySlopes(NamedTuple):
    #: ∂ source_i / ∂f_j by (i, j)
    sources: dict[tuple[int, int], Value]
    #: ∂ flux_i / ∂f_j by face and (i, j), but for the −transfer that the operator has already.
    walls: dict[Face, dict[tuple[int, int], Value]]


def slopes_of(
    grid: Grid, transport: Transport, scalars: Array, of: Callable[[Coefficient], dict[int, Value]]
) -> SupplySlopes:
    """`of` gives a coefficient's slopes at the `scalars`."""
    slopes = SupplySlopes({}, {})
    for i, equation in enumerate(transport.equations):
        for supply in (supply for supply in equation.supplies if supply.depends):
            face = supply.face
            entries = slopes.walls.setdefault(face, {}) if face else slopes.sources
            for j, slope in of(supply).items():
                if face and supply is equation.transfer.get(face):
                    slope = -slope * grid.on(face, scalars[i])
                entries[i, j] = entries[i, j] + slope if (i, j) in entries else slope
    return slopes


def reaction_rate(
    grid: Grid, terms: list[Terms], slopes: SupplySlopes, damping: bool = False
) -> float:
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


def is_stiff(grid: Grid, terms: list[Terms], slopes: SupplySlopes, rate: float) -> bool:
    """For a step with ∂t f = rate · f − past."""
    for face, entries in slopes.walls.items():
        for (i, j), slope in entries.items():
            # Scalar j may lose this by a transfer, which is always implicit.
            if i != j:
                return True
            # In one step, a change of the wall's value by 1 draws this flux from within.
            uptake = np.sqrt(grid.on(face, rate * terms[i].capacity * terms[i].diffusion[i]))
            if grid.largest(-slope - STIFF * uptake) > 0:
                return True
    return bool(slopes.sources) and reaction_rate(grid, terms, slopes, True) > STIFF * rate


def linearised(
    grid: Grid, terms: list[Terms], slopes: SupplySlopes, scalars: Array
) -> tuple[list[Terms], bool]:
    """Growth is left explicit: a step that is too long for it should fail, not turn it round.

    Also returns whether this rank has left none.
    """
    result = [
        replace(t, flux={**t.flux}, transfer={**t.transfer}, reaction={**t.reaction}) for t in terms
    ]
    is_whole = True
    for face, entries in [(None, slopes.sources), *slopes.walls.items()]:
        own = [
            slope / (grid.on(face, terms[i].capacity) if face else terms[i].capacity)
            for (i, j), slope in entries.items()
            if i == j
        ]
        damps = sum(own, 0.0) <= 0
        is_whole &= bool(np.all(damps))
        for (i, j), slope in entries.items():
            row, loss = result[i], -slope * damps
            if face and i == j:
                row.transfer[face] = row.transfer.get(face, 0.0) + loss
                row.flux[face] = row.flux.get(face, 0.0) + loss * grid.on(face, scalars[i])
                continue
            if face:  # it acts on the face's nodes as a reaction does
                flux, loss = loss, np.zeros(grid.shape)
                grid.add_flux(face, flux, loss)
            row.reaction[j] = row.reaction.get(j, 0.0) + loss
            row.source = row.source + loss * scalars[j]
    return result, is_whole
