"""The `tensor` preconditioner: the inverse of the nearest separable operator.

That has no advection, and the mean coefficients, but for their layers. A factor on both sides
gives it the diagonal of the true operator.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Face
from parspec.grid.grid import Grid
from parspec.linear.blocks import coupled_groups
from parspec.linear.layers import NO_LAYERS, find_layers
from parspec.linear.operator import Fixed, Operator, Row, are_same
from parspec.linear.separable import Plan, SeparableInverse, plan_for, share_modes
from parspec.parallel.collective import agreed, total


class Part(NamedTuple):
    """Some fields that stay coupled, and their separable operator."""

    group: list[int]
    operator: Operator
    plan: Plan
    #: The factor by which the plan's profiles multiply that operator's diffusion.
    layers: Value


def nearest_separable(operator: Operator) -> list[Part]:
    rows = operator.rows
    pairs = [
        (i, j)
        for i, row in enumerate(rows)
        for j in operator.columns(i)
        if share_modes(row, rows[j])
    ]
    groups = coupled_groups(operator.count, [*pairs, *((j, i) for i, j in pairs)])
    return [Part(group, *_separated(operator.block(group))) for group in groups]


def _separated(operator: Operator) -> tuple[Operator, Plan, Value]:
    grid, row = operator.grid, operator.rows[0]
    if operator.count == 1:
        varying = grid.axes_of([row.mass, *row.reaction.values(), *row.diffusion[0]])
        a = varying[0] if len(varying) == 1 else None
        own = {0: row.diffusion[0]}
        walls = _mean_transfers(grid, row, [grid.mean(value) for value in own[0]])
        layered = Operator(grid, [Row(_whole(row), row.mass, own, False, row.reaction, walls)])
        if a is not None and (plan := plan_for(layered)):
            return layered, plan, 1.0
    layers = find_layers(operator)
    # Along the condensed axis of a field with storage, each element keeps its own means.
    a = grid.domain.condensed_axis if layers is NO_LAYERS and operator.count == 1 else None

    def mean(value: Value) -> Value:
        if a is None or isinstance(value, float):
            return grid.mean(value)
        axis = grid.axes[a]
        sums = (axis.weights * grid.whole_profile(a, value)).reshape(-1, axis.block).sum(axis=1)
        return grid.spread(a, np.repeat(sums / np.diff(axis.edges), axis.block))

    rows = []
    for i, row in enumerate(operator.rows):
        diffusion: dict[int, Sequence[Value]] = {}
        for j, along in row.diffusion.items():
            means = {id(value): mean(value / layers.product) for value in along}
            diffusion[j] = [means[id(value)] for value in along]
        reaction = {j: mean(value) for j, value in row.reaction.items()}
        walls = _mean_transfers(grid, row, [grid.mean(value) for value in diffusion[i]])
        rows.append(Row(_whole(row), mean(row.mass), diffusion, False, reaction, walls))
    nearest = Operator(grid, rows)
    plan = plan_for(nearest) if not layers.profiles else None
    if plan is None and not nearest.is_uniform:  # a transfer across layers, or no diffusion
        return _separated(Operator(grid, [_uniform(grid, rows[0])]))
    return nearest, plan or Plan(profiles=layers.profiles), layers.product


def _uniform(grid: Grid, row: Row) -> Row:
    diffusion: dict[int, Sequence[Value]] = {0: [grid.mean(value) for value in row.diffusion[0]]}
    reaction: dict[int, Value] = {j: grid.mean(value) for j, value in row.reaction.items()}
    return Row(row.fixed, grid.mean(row.mass), diffusion, False, reaction, row.transfer)


def _whole(row: Row) -> Fixed:
    return Fixed(row.fixed.nodes, row.fixed.faces)


def _mean_transfers(grid: Grid, row: Row, diffusion: list[float]) -> dict[Face, Value]:
    transfers: dict[Face, Value] = {}
    for face in (*row.transfer, *sorted(row.fixed.partial_faces)):
        axis = grid.axes[face.axis]
        unit = diffusion[face.axis] / axis.length
        # Part of a face is stiff, but not as stiff as a whole one.
        transfer = row.transfer.get(face, axis.size * unit)
        if not isinstance(transfer, float):
            mean = float(total(grid.comm, grid.face_sum(face, transfer))) / grid.area(face)
            # Rounded, so that few sets of modes are ever computed.
            power = round(math.log2(mean / unit)) if mean > 0 and unit > 0 else -math.inf
            transfer = unit * agreed(grid.comm, 2.0**power)
        transfers[face] = max(transfer, 0.0)
    return transfers


class TensorPreconditioner:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._inverses: dict[tuple[int, ...], SeparableInverse] = {}

    def update(self, operator: Operator, parts: list[Part]) -> None:
        self._groups = [tuple(part.group) for part in parts]
        self._scaling: dict[int, Array] = {}
        for group, part in zip(self._groups, parts, strict=True):
            if group not in self._inverses:
                self._inverses[group] = SeparableInverse(self._grid, len(group))
            self._inverses[group].update(part.operator, part.plan)
            for k, i in enumerate(group):
                true, mean = operator.rows[i], part.operator.rows[k]
                if not are_same(_own(true, i), _own(mean, k)):
                    ratio = self._diagonal(mean, k, part.layers) / self._diagonal(true, i, 1.0)
                    self._scaling[i] = np.sqrt(ratio)

    def _diagonal(self, row: Row, i: int, factor: Value) -> Array:
        grid, (mass, reaction, *diffusion) = self._grid, _own(row, i)
        terms = enumerate(zip(grid.axes, diffusion, strict=True))
        stiffness = sum(c * grid.spread(a, axis.stiffness_diagonal) for a, (axis, c) in terms)
        return grid.seams.average(mass + np.maximum(reaction, 0) + factor * stiffness)

    def apply(self, fields: Array, out: Array) -> None:
        if self._scaling:
            for i, field in enumerate(fields):
                np.multiply(field, self._scaling.get(i, 1.0), out=out[i])
            fields = out
        for group in self._groups:
            if group[-1] - group[0] == len(group) - 1:
                own = slice(group[0], group[-1] + 1)
                self._inverses[group].apply(fields[own], out[own])
            else:
                self._inverses[group].apply(scattered := fields[list(group)], scattered)
                out[list(group)] = scattered
        for i, scaling in self._scaling.items():
            out[i] *= scaling


def _own(row: Row, i: int) -> list[Value]:
    return [row.mass, row.reaction.get(i, 0.0), *row.diffusion[i]]
