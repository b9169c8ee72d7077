"""One sample of a record: interpolated, transformed, averaged, and gathered on rank 0."""

import math

import numpy as np

from parspec.arrays import AXES, INDICES, INSIDE, Array, Value
from parspec.case.schema import FIELD, Record
from parspec.diagnostics.variables import Lazy, View
from parspec.formulas.discontinuities import NEAR_EDGE, sided
from parspec.grid.grid import Grid


class Sampler:
    def __init__(self, grid: Grid, record: Record) -> None:
        self._grid, self._record, position = grid, record, dict(grid.variables)
        self._rows = {
            a: grid.axes[a].interpolation(np.array([at]))[0] for a, at in record.at.items()
        }
        for a, at in record.at.items():
            # On an edge, a switch takes the side of the element whose values are interpolated.
            axis, nearest = grid.axes[a], np.argmax(self._rows[a])
            element = axis.inside(NEAR_EDGE).reshape(axis.elements, -1)[nearest // axis.block]
            inside = np.clip(at, element[0], element[-1]) if axis.elements > 1 else at
            for name, value in {AXES[a]: at, INSIDE[a]: inside, INDICES[a]: nearest}.items():
                position[name] = np.full([1] * grid.dimension, value)
        self._formulas = {
            name: sided(formula).bind(position) for name, formula in record.show.items()
        }
        self._kept = [a for a in range(grid.dimension) if a not in (*record.at, *record.mean_over)]

    def coordinates(self) -> dict[str, Array]:
        """In the order of a sample's indices."""
        found = {}
        for a in reversed(self._kept):
            axis = self._grid.axes[a]
            if a in self._record.spectrum:
                found[f"k{AXES[a]}"] = 2 * math.pi / axis.length * np.arange(axis.size // 2 + 1)
            else:
                found[AXES[a]] = axis.nodes
        return found

    def __call__(self, view: View) -> dict[str, Array]:
        """Empty on all ranks but the first."""

        def interpolated(name: str) -> Value:
            value = view.variables[name]
            for a, row in self._rows.items() if name.startswith(FIELD) else ():
                value = self._grid.contract(a, row, value)
            return value

        variables = Lazy(interpolated, {})
        samples = {
            name: self._reduced(formula(variables)) for name, formula in self._formulas.items()
        }
        return {name: sample for name, sample in samples.items() if sample is not None}

    def _reduced(self, value: Value) -> Array | None:
        grid, record = self._grid, self._record
        shape = [
            1 if a in record.at else grid.shape[-1 - a] for a in reversed(range(grid.dimension))
        ]
        field = value if np.shape(value) == tuple(shape) else np.broadcast_to(value, shape)
        assert not isinstance(field, float)
        if record.spectrum:
            amplitudes = np.ascontiguousarray(np.broadcast_to(field, grid.shape))
            for a in record.spectrum:
                amplitudes = grid.apply(a, grid.axes[a].spectrum, amplitudes)
            field = np.square(amplitudes[tuple(map(slice, shape))])
        for a in record.mean_over:
            field = grid.contract(a, grid.axes[a].weights / grid.axes[a].length, field)
        parts = grid.comm.gather(field) if grid.split in self._kept and grid.is_split else [field]
        if grid.comm.rank:
            return None
        field = np.concatenate(parts) if parts[1:] else field
        for a in record.spectrum:  # a wave's cosine and sine are neighbours
            powers = field.swapaxes(-1 - a, -1) * grid.axes[a].powers
            starts = [0, *range(1, grid.axes[a].size, 2)]
            field = np.add.reduceat(powers, starts, -1).swapaxes(-1 - a, -1)
        if record.spectrum:  # the mean is no part of the variance
            mean = [0 if a in record.spectrum else slice(None) for a in range(grid.dimension)]
            field[tuple(mean[::-1])] = 0
        return field.reshape([field.shape[-1 - a] for a in reversed(self._kept)])
