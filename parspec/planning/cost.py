"""The cost model: flops, bytes and messages for the largest rank."""

import math
from typing import NamedTuple

from parspec.case.schema import Case
from parspec.grid.fourier import fft_flops, uses_fft
from parspec.grid.lines import folds
from parspec.planning.memory import largest_slab


class StepCost(NamedTuple):
    flops: float
    bytes: float
    messages: int


def direct_step_cost(case: Case, ranks: int) -> StepCost:
    """Of an `imex2` step with constant coefficients in a closed box, on rank 0 (the largest).

    Along each axis, the pressure and each scalar take a transform there, one back and a
    derivative. A force takes one more derivative, unless it acts along one walled axis alone.
    Along the split axis each derivative, and each pair of transforms, takes two transposes.
    """
    *across, planes = case.domain.nodes
    slab, columns = largest_slab(case, ranks), math.ceil(math.prod(across) / ranks)
    driven = [case.flow.inertia > 0 or not force.is_zero for force in case.flow.force]
    fields, flops = 1 + len(case.scalars), 0.0
    for axis, (nodes, periodic) in enumerate(
        zip(case.domain.nodes, case.domain.periodic, strict=True)
    ):
        derivatives = fields + (driven[axis] and (periodic or sum(driven) > 1))
        if periodic and uses_fft(nodes):
            per_node = fft_flops(nodes) * 2 * (fields + derivatives)
        else:
            per_node = (
                (1 if folds(nodes) and not periodic else 2) * nodes * (2 * fields + derivatives)
            )
        flops += per_node * (slab if axis < len(across) else planes * columns)
    round_trips, own = fields + derivatives, math.ceil(planes / ranks) * columns
    return StepCost(
        flops,
        8.0 * round_trips * (slab + planes * columns - 2 * own),
        2 * round_trips * (ranks - 1),
    )
