"""Many small formulas, such as those of a thousand wells, evaluated as one vector.

Those that differ only in their numbers and their inputs share one tree, whose leaves are arrays.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.formulas.derivative import Opaque, derivative
from parspec.formulas.expression import Formula
from parspec.formulas.step_time import for_formulas

#: As a part of an input, this step balances the errors of a central difference.
_STEP = 1e-5


class Partials(NamedTuple):
    """The entries of a sparse Jacobian matrix. Those that repeat add up."""

    rows: Array
    columns: Array
    values: Array


class _Group(NamedTuple):
    template: Formula
    rows: Array
    #: By the names of the template's leaves: each member's number, or the index of its input.
    numbers: dict[str, Array]
    inputs: dict[str, Array]


def _form(formula: Formula, inputs: Mapping[str, int], leaves: list[Formula]) -> Hashable:
    """What the members of a group have in common. What they do not is added to `leaves`."""
    if formula.function:
        return formula.function, *(_form(part, inputs, leaves) for part in formula.arguments)
    if formula.name and formula.name not in inputs:
        return formula.name
    leaves.append(formula)
    return bool(formula.name)


def _template(formula: Formula, inputs: Mapping[str, int], names: Iterator[str]) -> Formula:
    if formula.function:
        parts = tuple(_template(part, inputs, names) for part in formula.arguments)
        return replace(formula, arguments=parts)
    return formula if formula.name and formula.name not in inputs else Formula(next(names))


class Stack:
    def __init__(self, formulas: Sequence[Formula], inputs: Mapping[str, int]) -> None:
        """They are formulas of t and of `inputs`, which are given by their places in a vector."""
        self._size, alike = len(formulas), dict[Hashable, dict[int, list[Formula]]]()
        self.variables = frozenset[str]().union(*(formula.variables for formula in formulas))
        for row, formula in enumerate(formulas):
            leaves: list[Formula] = []
            alike.setdefault(_form(formula, inputs, leaves), {})[row] = leaves
        self._groups = []
        for members in alike.values():
            columns = {f"#{k}": own for k, own in enumerate(zip(*members.values(), strict=True))}
            template = _template(formulas[min(members)], inputs, iter(columns))
            group = _Group(template, np.array(list(members)), {}, {})
            for name, column in columns.items():
                if column[0].name:
                    group.inputs[name] = np.array([inputs[leaf.name] for leaf in column])
                else:
                    group.numbers[name] = np.array([leaf.value for leaf in column])
            self._groups.append(group)

    def _leaves(self, group: _Group, time: float, inputs: Array) -> dict[str, Value]:
        """A lone formula gets plain numbers, as a Python function may expect."""
        leaves = group.numbers | {name: inputs[places] for name, places in group.inputs.items()}
        return {"t": for_formulas(time)} | {
            n: v if len(v) > 1 else float(v[0]) for n, v in leaves.items()
        }

    def __call__(self, time: float, inputs: Array) -> Array:
        values = np.empty(self._size)
        for group in self._groups:
            values[group.rows] = group.template(self._leaves(group, time, inputs))
        return values

    def partials(self, time: float, inputs: Array) -> Partials:
        """With respect to the inputs."""
        found = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for group in self._groups:
            at = self._leaves(group, time, inputs)
            for name, places in group.inputs.items():
                try:
                    slope = derivative(group.template, name)(at)
                except Opaque:
                    step = _STEP * (abs(at[name]) + (at[name] == 0))
                    up, down = (group.template(at | {name: at[name] + s}) for s in (step, -step))
                    slope = (up - down) / (2 * step)
                found.append((group.rows, places, np.broadcast_to(slope, places.shape)))
        return Partials(*map(np.concatenate, zip(*found, strict=True)))
