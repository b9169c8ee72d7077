"""One sample of a record: interpolated, transformed, averaged, and gathered on rank 0."""

import math
import operator
from collections.abc import Mapping

import numpy as np

from parspec.arrays import AXES, INDICES, INSIDE, Array, Value
from parspec.case.names import FIELD
from parspec.case.schema import Record
from parspec.diagnostics.variables import Lazy, View
from parspec.diagnostics.wall_records import WallSampler
from parspec.formulas.discontinuities import NEAR_EDGE, sided
from parspec.grid.axis import Axis
from parspec.grid.grid import Grid
from parspec.grid.metric import ring
from parspec.parallel.collective import total


def _copies(axis: Axis, at: float) -> Array:
    """The index of the lower copy of the edge on which it lies, if it does."""
    lengths = np.diff(axis.edges)
    is_near = abs(axis.edges[1:-1] - at) <= NEAR_EDGE * np.minimum(lengths[1:], lengths[:-1])
    return axis.interfaces[is_near][:1]


def _row(axis: Axis, at: float, side: str | None) -> Array:
    if side and len(lower := _copies(axis, at)):
        return 1.0 * (np.arange(axis.size) == lower[0] + (side == "above"))
    return np.asarray(axis.interpolation(np.array([at]))[0])


def side_of_domain(grid: Grid, a: int, at: float) -> str | None:
    """Of an edge that a hole's wall lies on, the side with the more elements."""
    if not (grid.holes and len(lower := _copies(grid.axes[a], at))):
        return None
    layer = lower[0] // grid.axes[a].block
    below, above = (
        np.count_nonzero(grid.domain.hole_numbers.take(k, -1 - a)) for k in (layer, layer + 1)
    )
    return None if below == above else "above" if below > above else "below"


def side_taken(axis: Axis, at: float) -> str:
    """Of an edge, unless one is chosen. Nothing if it lies on none."""
    if not len(lower := _copies(axis, at)):
        return ""
    return "above" if np.argmax(_row(axis, at, None)) > lower[0] else "below"


def sampler_of(grid: Grid, record: Record) -> "Sampler | WallSampler":
    return WallSampler(grid, record) if record.on else Sampler(grid, record)


class _StraightLine:
    """Takes fields to a line along x or y, or a point, where circles have bent the grid."""

    def __init__(self, grid: Grid, at: Mapping[int, float]) -> None:
        assert grid.domain.map and grid.domain.holes
        lines = [np.array([at[a]]) if a in at else grid.axes[a].inside(NEAR_EDGE) for a in range(2)]
        heights = [axis.bounds[0] for axis in grid.axes[2:]]
        real = np.array(np.broadcast_arrays(*lines, *heights))
        places = grid.domain.holes.outside(grid.domain.map.inverse(real)[0])[0]
        self._rows = [grid.axes[a].interpolation(places[a]) for a in range(2)]
        self._grid, self._shape = grid, (len(lines[1]), len(lines[0]))
        self._own = grid.planes if grid.split == 1 and 1 not in at else slice(None)
        #: Those that formulas take.
        self.position = {
            name: places[a].reshape(*[1] * (grid.dimension - 2), *self._shape)[self._own]
            for a in range(2)
            for name in (AXES[a], INSIDE[a])
        }

    def __call__(self, field: Array) -> Array:
        grid, (along_x, along_y) = self._grid, self._rows
        own = along_y[:, grid.planes] if grid.split == 1 else along_y
        values = np.einsum("...jp,pj->...p", field @ along_x.T, own)
        values = total(grid.comm, values) if grid.split == 1 else values
        return values.reshape(*values.shape[:-1], *self._shape)[self._own]


class Sampler:
    """A sample is NaN in holes, and a mean leaves them out."""

    def __init__(self, grid: Grid, record: Record) -> None:
        self._grid, self._record, position = grid, record, dict(grid.variables)
        self._line = _StraightLine(grid, record.at) if record.is_straight else None
        self._rows = {
            a: _row(grid.axes[a], at, record.sides.get(a) or side_of_domain(grid, a, at))
            for a, at in record.at.items()
            if a == 2 or not self._line
        }
        position |= self._line.position if self._line else {}
        for a, row in self._rows.items():
            # On an edge, a switch takes the side of the element whose values are interpolated.
            axis, nearest, at = grid.axes[a], np.argmax(row), record.at[a]
            element = axis.inside(NEAR_EDGE).reshape(axis.elements, -1)[nearest // axis.block]
            inside = np.clip(at, element[0], element[-1]) if axis.elements > 1 else at
            for name, value in {AXES[a]: at, INSIDE[a]: inside, INDICES[a]: nearest}.items():
                position[name] = np.full([1] * grid.dimension, value)
        self._formulas = {
            name: sided(formula).bind(position) for name, formula in record.show.items()
        }
        self._kept = [a for a in range(grid.dimension) if a not in (*record.at, *record.mean_over)]
        self._is_kept = self._interpolated(grid.holes.mask) > 0.5 if grid.holes else None
        #: With a map or holes, each node's part in a mean, beside its weight in the box.
        self._shares: Value = 1.0
        if record.mean_over and (grid.domain.map or grid.holes):
            density = self._density() if grid.domain.map and not self._line else 1.0
            shares = self._interpolated(grid.without_holes(np.zeros(grid.shape) + density))
            self._shares = shares / self._mean(shares)

    def _interpolated(self, field: Array) -> Array:
        field = self._line(field) if self._line else field
        for a, row in self._rows.items():
            field = self._grid.contract(a, row, field)
        return field

    def names(self) -> list[str]:
        return list(self._formulas)

    def _density(self) -> Value:
        """Of the real volume, or of the real plane or line on which the record is taken."""
        grid = self._grid
        free = [grid.tangent(a) for a in range(grid.dimension) if a not in self._record.at]
        if len(free) == grid.dimension:
            return grid.jacobian
        products = [[sum(map(operator.mul, one, other)) for other in free] for one in free]
        gram = products[0][0] * products[1][1] - products[0][1] ** 2 if free[1:] else products[0][0]
        return np.sqrt(gram) * ring(grid.box, grid.position[0], grid.tangent(0)[0])

    def _mean(self, field: Array) -> Array:
        for a in self._record.mean_over:
            axis = self._grid.axes[a]
            field = self._grid.contract(a, axis.weights / axis.measure, field)
        return field

    def coordinates(self) -> dict[str, Array]:
        """In the order of a sample's indices."""
        found, names = {}, self._record.axes
        for a in reversed(self._kept):
            axis = self._grid.axes[a]
            if a in self._record.spectrum:
                found[f"k{names[a]}"] = 2 * math.pi / axis.length * np.arange(axis.size // 2 + 1)
            else:
                found[names[a]] = axis.nodes
        return found

    def __call__(self, view: View) -> dict[str, Array]:
        """Empty on all ranks but the first."""

        def interpolated(name: str) -> Value:
            value = view.variables[name]
            return self._interpolated(value) if name.startswith(FIELD) else value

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
        if self._is_kept is not None:
            field = np.where(self._is_kept, field, 0.0 if record.mean_over else np.nan)
        if record.spectrum:
            amplitudes = np.ascontiguousarray(np.broadcast_to(field, grid.shape))
            for a in record.spectrum:
                amplitudes = grid.apply(a, grid.axes[a].spectrum, amplitudes)
            field = np.square(amplitudes[tuple(map(slice, shape))])
        field = self._mean(field if isinstance(self._shares, float) else field * self._shares)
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
