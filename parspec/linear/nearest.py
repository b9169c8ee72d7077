"""The nearest separable operator, which can be solved directly where the true one cannot.

It has no advection and no off-diagonal terms, and each coefficient is replaced by a fit that is
constant within each element of the condensed axis. The `tensor` preconditioner fits means. A split
solve fits upper bounds, which keep it stable.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial, reduce

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Face
from parspec.grid.grid import Grid
from parspec.grid.pointwise import is_zero
from parspec.linear.capacitance import rung_below
from parspec.linear.direct import DirectSolver
from parspec.linear.operator import Operator, Row
from parspec.linear.separable import Plan
from parspec.parallel.collective import agreed, largest, total

#: Takes a coefficient that varies to one that separates.
Fit = Callable[[Array], Value]
#: Bounds are rounded up to so many values in each octave, so that a new inverse is seldom
#: needed: if each element has its own, and if all share one, which makes a new inverse cheap.
_RUNGS, _SHARED_RUNGS = 8, 256
#: Elements whose bounds differ by less than this factor share the largest.
_ALIKE = 2.0
#: A profile of a coefficient that varies along several axes gets modes of its own if it varies by
#: more than the first factor. They are dense, and cost the cube of the nodes to find.
_LEAST_CONTRAST, _MOST_NODES = 10.0, 1024
#: Between the nearest nodes, diffusion of this part of the mass stands for none.
_NO_DIFFUSION = 2.0**-20


class NearestSeparable:
    """`operator` is the fit, and `solver` inverts it."""

    def __init__(self, grid: Grid, count: int) -> None:
        self._grid, self.solver = grid, DirectSolver(grid, count)
        #: The factor by which layers that are built into the modes multiply its diffusion.
        self.layers: Value = 1.0

    def fit(self, operator: Operator, fit: Fit, plan: Plan | None = None) -> bool:
        """Returns whether that has made it separable."""
        grid, found, rows = self._grid, dict[int, Value](), []

        def fitted(value: Value) -> Value:
            if id(value) not in found:  # the axes often share one coefficient
                found[id(value)] = value if isinstance(value, float) else fit(value)
            return found[id(value)]

        for i, row in enumerate(operator.rows):
            diffusion: dict[int, Sequence[Value]] = {
                j: list(map(fitted, along)) for j, along in row.diffusion.items()
            }
            reaction = {j: fitted(value) for j, value in row.reaction.items()}
            fixed = row.fixed.whole_faces
            walls = _mean_transfers(grid, row, diffusion[i])
            rows.append(Row(fixed, fitted(row.mass), diffusion, False, reaction, walls))
        self.operator = Operator(grid, rows)
        return self.solver.set_operator(self.operator, plan)

    def fit_means(self, operator: Operator) -> None:
        """Keep as much of the coefficients' variation as still separates."""
        grid, self.layers = self._grid, 1.0
        if grid.holes:
            return self._fit_to_rungs(operator)
        if self.fit(operator, lambda value: value):
            return
        if _is_diffusion_alone(operator):
            profiles = _layer_profiles(grid, (along := operator.rows[0].diffusion[0])[0])
            a = min(profiles) if len(profiles) == 1 else None
            is_layered = a is not None and _anisotropy_varies(grid, along, a)
            if is_layered and self.fit(operator, partial(_element_means, grid, a)):
                return
            if profiles:
                self.layers = reduce(np.multiply, (grid.spread(*p) for p in profiles.items()))
                self.fit(operator, lambda c: grid.mean(c / self.layers), Plan(profiles=profiles))
                return
        elif operator.count == 1 and self.fit(
            operator, partial(_element_means, grid, grid.domain.condensed_axis)
        ):
            return
        if not self.fit(operator, grid.mean):
            self.fit(operator, grid.mean, Plan())

    def _fit_to_rungs(self, operator: Operator) -> None:
        """With holes each new operator is dear, so it takes one of few values."""
        grid, (row,) = self._grid, operator.rows
        mass = rung_below(max(grid.mean(row.mass + row.reaction.get(0, 0.0)), 0.0))
        along = [c if isinstance(c, float) else rung_below(grid.mean(c)) for c in row.diffusion[0]]
        # Of a scalar that does not diffuse, the mass alone counts.
        least = (_NO_DIFFUSION * mass * axis.spacing.min() ** 2 for axis in grid.axes)
        along = [c if c > 0 else float(floor) for c, floor in zip(along, least, strict=True)]
        self.fit(
            Operator(grid, [replace(row, mass=mass, reaction={}, diffusion={0: along})]), grid.mean
        )


def _anisotropy_varies(grid: Grid, along: Sequence[Value], a: int) -> bool:
    """From one element along `a` to another. One profile for all directions would miss that."""
    ratios = [np.log(c / along[0]) for c in along[1:] if c is not along[0]]
    spreads = [np.ptp(grid.whole_profile(a, own)) for own in ratios if np.ndim(own)]
    return grid.domain.elements[a] > 1 and max(spreads, default=0) > math.log(_ALIKE)


def _element_means(grid: Grid, a: int | None, value: Array) -> Value:
    if a is None:
        return grid.mean(value)
    axis = grid.axes[a]
    sums = (axis.weights * grid.whole_profile(a, value)).reshape(-1, axis.block).sum(axis=1)
    return _by_element(grid, a, tuple(sums / axis.measures))


def _by_element(grid: Grid, a: int, values: tuple[float, ...]) -> Array:
    return grid.spread(a, np.repeat(values, grid.axes[a].block))


def _rounded_up(values: Array, rungs: int) -> Array:
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.ceil(2 * rungs * fractions) / (2 * rungs), exponents)


class UpperBound:
    """The fit of a split solve, lowered to a `part` of itself, but not below the least value."""

    def __init__(self, grid: Grid, part: float = 1.0) -> None:
        self._grid, self._part = grid, part
        # Equal bounds give the same array, so that the solver keeps its inverse.
        self._spread = lru_cache(maxsize=2 * (1 + grid.dimension))(partial(_by_element, grid))

    def __call__(self, value: Array) -> Value:
        grid, a = self._grid, None if self._grid.holes else self._grid.domain.condensed_axis
        if a is None:
            highs = largest(grid.comm, [value.max(initial=0)])
        else:
            others = tuple(-1 - b for b in range(grid.dimension) if b != a)
            highs = np.zeros(grid.axes[a].size)
            highs[grid.planes if a == grid.split else ...] = value.max(others, initial=0)
            highs = largest(grid.comm, highs.reshape(grid.axes[a].elements, -1).max(axis=1))
        if self._part < 1:
            highs = np.maximum(self._part * highs, grid.extremes([value])[0])
        if a is None or not highs.max() > _ALIKE * highs.min():
            return float(_rounded_up(highs.max(), _SHARED_RUNGS))
        return self._spread(a, tuple(_rounded_up(highs, _RUNGS).tolist()))


def _is_diffusion_alone(operator: Operator) -> bool:
    """As the pressure's is. It separates if λ is a product of one profile for each axis."""
    row = operator.rows[0]
    is_lone = operator.count == 1 and not (operator.advection or row.transfer or row.reaction)
    return is_lone and is_zero(row.mass)


def _layer_profiles(grid: Grid, coefficient: Value) -> dict[int, Array]:
    """By axis, those factors of a coefficient that are worth it."""
    varying, (low, high) = grid.axes_of([coefficient]), grid.extremes([coefficient])
    least, profiles = _LEAST_CONTRAST if len(varying) > 1 else 1.0, {}
    if not high > least * low:
        return {}
    logarithm = np.log(coefficient)
    for axis in (a for a in varying if grid.axes[a].size <= _MOST_NODES):
        mean = grid.whole_profile(axis, logarithm)
        if np.ptp(mean) > np.log(least):
            profiles[axis] = np.exp(mean - mean.mean())
    return agreed(grid.comm, profiles)


def _mean_transfers(grid: Grid, row: Row, diffusion: Sequence[Value]) -> dict[Face, Value]:
    transfers: dict[Face, Value] = {}
    for face in (*row.transfer, *sorted(row.fixed.partial_faces)):
        axis = grid.axes[face.axis]
        unit = grid.mean(diffusion[face.axis]) / axis.length
        # Part of a face is stiff, but not as stiff as a whole one.
        transfer = row.transfer.get(face, axis.size * unit)
        if not isinstance(transfer, float):
            mean = float(total(grid.comm, grid.face_sum(face, transfer))) / grid.area(face)
            # Rounded, so that few sets of modes are ever computed.
            power = round(math.log2(mean / unit)) if mean > 0 and unit > 0 else -math.inf
            transfer = unit * agreed(grid.comm, 2.0**power)
        transfers[face] = max(transfer, 0.0)
    return transfers
