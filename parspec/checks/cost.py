"""The cost model: what the busiest rank computes and sends in a step. Starts no MPI.

It is that of an IMEX step with direct solves. Along each axis, the pressure and each scalar take a
transform there and one back, or a condensation, and a derivative. A force takes one more
derivative, unless it acts along one walled axis alone. Along the split axis each of these is a trip
to pencils and back: within the rank's group if it stays within elements, and else among all ranks.
With viscosity the step has one sweep, whose solves and derivatives are counted in the same way.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from parspec.case.schema import Case
from parspec.grid.axes import make_axes
from parspec.grid.bloch import bloch_flops
from parspec.grid.fourier import fft_flops, uses_fft
from parspec.grid.layout import ENTRIES, LOADS, Layout, layout_of, share, shares, size_of
from parspec.grid.lines import folds

#: Measured on one core: flops a second in the maps, and the rest of a step for a node of a field.
_FLOP_RATE, _SECONDS_A_NODE = 25e9, 12e-9
#: Measured: what Python takes for a step on any grid, for each field.
_SECONDS_A_FIELD = 150e-6
#: Given steps have their error estimated at every fifth.
_ESTIMATES = 1 / 5
#: For each scalar, a review of its spectrum at every 25th step takes these reductions, and a map.
_REVIEWS, _REVIEW_REDUCTIONS = 1 / 25, 3
#: Given steps are looked at for an instability in this part of them.
_LOOKS = 1 / 5


class StepCost(NamedTuple):
    flops: float
    bytes: float
    messages: float
    reductions: float


class Network(NamedTuple):
    #: Bytes a second for each core, and seconds for a message.
    bandwidth: float
    latency: float


def _has_pressure(case: Case) -> bool:
    return any(condition.kind == "p" for condition in case.flow.boundary.values())


def _solves(case: Case) -> int:
    """A sweep adds one for each component of the velocity, and its projection."""
    return 1 + len(case.scalars) + (case.flow.viscosity > 0) * (case.domain.dimension + 1)


def _flops(case: Case, a: int, derivatives: float) -> float:
    """For each node, along one axis."""
    axis = make_axes(case.domain)[a]
    transform: float = (1 if folds(axis.size) and not axis.periodic else 2) * axis.size
    derivative = transform if axis.elements == 1 else 2 * axis.block
    if axis.has_bloch_modes:
        transform = bloch_flops(axis.elements, axis.block)
    if axis.periodic and uses_fft(axis.size):
        transform, derivative = fft_flops(axis.size), 2 * fft_flops(axis.size)
    solving = 2 * (derivative if a == case.domain.condensed_axis else transform)
    return _solves(case) * solving + derivatives * derivative


def _reductions(case: Case) -> float:
    """One measures the new state. Others are for a pressure's mean, and for outputs."""
    flow, domain, is_viscous = case.flow, case.domain, case.flow.viscosity > 0
    has_pressure = _has_pressure(case)
    is_open = has_pressure or any(not c.datum.is_zero for c in flow.boundary.values())
    return (
        1
        + (not has_pressure and domain.condensed_axis == domain.dimension - 1) * (1 + is_viscous)
        + is_viscous
        + 2 * bool(flow.inertia and not (case.time and case.time.step))  # the velocity's scale
        + bool(is_open or case.wells or flow.has_sources)
        + bool(case.output.probes or case.wells)
        + sum(own.kind != "field" for own in case.derived.values())
        + _REVIEWS * _REVIEW_REDUCTIONS * len(case.scalars)
        + (_LOOKS + _ESTIMATES) * bool(case.time and case.time.step)
        + _REVIEWS * bool(case.scalars)  # of the damping of the steps' errors
    )


def _trip(layout: Layout, ranks: range, rank: int, columns: int) -> tuple[int, int]:
    """The values and the messages of a transposition among `ranks`, there and back."""
    height, width = (
        size_of(layout.slabs[rank]),
        size_of(share(columns, len(ranks), rank - ranks[0])),
    )
    planes = layout.slabs[ranks[-1]].stop - layout.slabs[ranks[0]].start
    messages = min(len(ranks), columns) - bool(width) + bool(width) * (len(ranks) - 1)
    return height * (columns - width) + (planes - height) * width, messages


def _joining(layout: Layout, rank: int, columns: int, entries: int) -> tuple[int, int]:
    """The same for the systems that join the groups."""
    held = [own for group in layout.groups for own in shares(columns, len(group.ranks))]
    owned, values, messages = shares(columns, len(held)), 0, 0
    for other in (other for other in range(len(held)) if other != rank):
        for rows, one, two in ((entries, held[rank], owned[other]), (2, owned[rank], held[other])):
            lines = max(min(one.stop, two.stop) - max(one.start, two.start), 0)
            values, messages = values + rows * lines, messages + bool(lines)
    return values, messages


def _cost_of(case: Case, layout: Layout, rank: int) -> StepCost:
    domain, scalars, ranks = case.domain, len(case.scalars), len(layout.slabs)
    last, columns, solves = domain.dimension - 1, math.prod(domain.nodes[:-1]), _solves(case)
    # The flow through a face with a given pressure comes from the divergence, joined across edges.
    is_open = _has_pressure(case)
    driven = [case.flow.inertia > 0 or not force.is_zero for force in case.flow.force]
    if domain.map:  # a force has a flux across each axis that it is not parallel to
        driven = [
            any(own and not part.is_zero for own, part in zip(driven, across, strict=True))
            for across in map(domain.map.gradient, range(domain.dimension))
        ]
    derivatives = [
        1
        + scalars * (1 + _REVIEWS)
        + (driven[a] and (domain.periodic[a] or sum(driven) > 1 or is_open))
        + is_open
        for a in range(domain.dimension)
    ]
    if case.flow.viscosity:  # two divergences and gradients, the curl of a curl, and (u·∇)u
        each = 4 + 2 * (domain.dimension - 1) + domain.dimension * (case.flow.convective > 0)
        derivatives = [each + is_open + scalars * (1 + _REVIEWS)] * domain.dimension
    *across, along = (_flops(case, a, count) for a, count in enumerate(derivatives))
    own = layout.groups[layout.group_of[rank]]
    pencil = size_of(own.planes) * size_of(share(columns, len(own.ranks), rank - own.ranks[0]))
    everyone = _trip(layout, range(ranks), rank, columns)
    group = _trip(layout, own.ranks, rank, columns)
    sent = [(derivatives[last], group)]
    if domain.condensed_axis != last:
        # Where another axis is condensed, the transforms along this one go there and back apart.
        sent.append((solves * (1 + (domain.condensed_axis is not None)), everyone))
    else:
        # A matrix that changes with the step is sent with its loads.
        is_automatic = not (case.time and case.time.step)
        moving = 1 + domain.dimension * (case.flow.viscosity > 0)
        changing = is_automatic * (scalars + moving * (case.flow.inertia > 0))
        sent.append((solves, group))
        for count, entries in ((changing, ENTRIES), (solves - changing, LOADS)):
            sent += [(count, _joining(layout, rank, columns, entries))] * (len(layout.groups) > 1)
    # Each component of a viscous flow's vorticity is joined to the next groups' too.
    joined = is_open + math.comb(domain.dimension, 2) * (case.flow.viscosity > 0)
    ends = (own.ranks[0] == rank > 0) + (own.ranks[-1] == rank < ranks - 1)
    sent.append((joined * ends, (columns, 1)))
    reductions = _reductions(case) * (ranks > 1)
    return StepCost(
        sum(across) * size_of(layout.slabs[rank]) * columns + along * pencil,
        8 * sum(count * values for count, (values, _) in sent),
        sum(count * messages for count, (_, messages) in sent)
        + reductions * (ranks - 1).bit_length(),
        reductions,
    )


def _costs(case: Case, ranks: int) -> Iterator[tuple[int, StepCost]]:
    """The nodes and the cost of the first ranks in each kind of group, which have the most."""
    layout = layout_of(case.domain, ranks)
    kinds = {(len(g.ranks), size_of(g.planes)): g.ranks[:2] for g in reversed(layout.groups)}
    for rank in chain(*kinds.values()):
        nodes = size_of(layout.slabs[rank]) * math.prod(case.domain.nodes[:-1])
        yield nodes, _cost_of(case, layout, rank)


def direct_step_cost(case: Case, ranks: int) -> StepCost:
    """The largest of each count among the ranks."""
    return StepCost(*map(max, zip(*(cost for _, cost in _costs(case, ranks)), strict=True)))


def step_seconds(case: Case, ranks: int, threads: int, network: Network) -> float:
    """If threads share the work on the nodes evenly, and sending hides behind nothing."""
    fields = _solves(case)
    return fields * _SECONDS_A_FIELD + max(
        (
            cost.flops / _FLOP_RATE
            + fields * nodes * _SECONDS_A_NODE
            + cost.bytes / network.bandwidth
        )
        / threads
        + cost.messages * network.latency
        for nodes, cost in _costs(case, ranks)
    )


def efficiency(case: Case, ranks: int, threads: int, network: Network) -> float:
    one = step_seconds(case, 1, 1, network)
    return one / (ranks * threads * step_seconds(case, ranks, threads, network))
