"""The cost model: flops, bytes and messages for the largest rank."""

import math
from typing import NamedTuple

from parspec.case.schema import Case
from parspec.checks.memory import largest_slab
from parspec.grid.axes import make_axes
from parspec.grid.bloch import bloch_flops
from parspec.grid.fourier import fft_flops, uses_fft
from parspec.grid.interfaces import ENTRIES
from parspec.grid.lines import folds


class StepCost(NamedTuple):
    flops: float
    bytes: float
    messages: int


def direct_step_cost(case: Case, ranks: int) -> StepCost:
    """Of an `imex2` step with constant coefficients in a closed box, on rank 0 (the largest).

    Along each axis, the pressure and each scalar take a transform there and one back, or a
    condensation, and a derivative. A force takes one more derivative, unless it acts along one
    diagonalised axis alone. Along the split axis each of these takes two transposes. But if each
    rank has whole elements, a derivative needs no other rank, and a condensation only their ends.
    """
    domain, fields = case.domain, 1 + len(case.scalars)
    *across, planes = domain.nodes
    slab, columns = largest_slab(case, ranks), math.ceil(math.prod(across) / ranks)
    driven = [case.flow.inertia > 0 or not force.is_zero for force in case.flow.force]
    condensed, flops = domain.condensed_axis, 0.0
    is_whole = domain.elements[-1] > 1 and domain.elements[-1] % ranks == 0
    for a, axis in enumerate(make_axes(domain)):
        nodes, periodic = axis.size, axis.periodic
        derivatives = fields + (driven[a] and (periodic or sum(driven) > 1 or a == condensed))
        transform: float = (1 if folds(nodes) and not periodic else 2) * nodes
        derivative = transform if axis.elements == 1 else 2 * axis.block
        if axis.has_bloch_modes:
            transform = bloch_flops(axis.elements, axis.block)
        if periodic and uses_fft(nodes):
            transform, derivative = fft_flops(nodes), 2 * fft_flops(nodes)
        solving = fields * 2 * (derivative if a == condensed else transform)
        solves_here = a < len(across) or (is_whole and a == condensed)
        flops += solving * (slab if solves_here else planes * columns)
        flops += (
            derivatives * derivative * (slab if a < len(across) or is_whole else planes * columns)
        )
    # Where another axis is condensed, the transforms along this one go there and back apart.
    transform_trips = (not solves_here) * (1 + (condensed not in (None, len(across))))
    trips = fields * transform_trips + derivatives * (not is_whole)
    sent = trips * (slab + planes * columns - 2 * math.ceil(planes / ranks) * columns)
    ends = fields * solves_here * is_whole * (ranks - 1)
    sent += ends * ENTRIES * domain.elements[-1] // ranks * math.prod(across)
    return StepCost(flops, 8.0 * sent, 2 * trips * (ranks - 1) + ends)
