"""A formula for values on a tensor grid."""

import operator
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, Array, Box
from parspec.data.stored import Oriented
from parspec.data.tensor_grids import at_any_points
from parspec.errors import InputError
from parspec.formulas.expression import Formula

_ORDERS = {"nearest": 0, "linear": 1, "cubic": 3}
#: By order: the points on either side that count. A spline feels one by half as much as the last.
_REACH = {0: 0, 1: 1, 2: 54, 3: 54}


class Samples(NamedTuple):
    """Where the values lie along one variable."""

    name: str
    points: Array
    cells: bool
    #: The cells' faces, if they are known. Otherwise they lie halfway between the points.
    faces: Array | None = None


def interpolant(
    name: str, samples: list[Samples], values: Oriented, method: str, box: Box
) -> Formula:
    """`values` is indexed as `samples` are listed. The outermost values hold beyond them."""
    for a, own in enumerate(samples):
        steps = np.diff(own.points)
        if own.points.shape != (values.shape[a],) or not (np.all(steps > 0) or np.all(steps < 0)):
            raise InputError(f"its {own.name} must be {values.shape[a]} values in order")
        if len(own.points) < 2 and own.faces is None:
            raise InputError(f"it needs at least 2 values along {own.name}, or cells = true")
        if np.any(steps < 0):
            samples[a] = own._replace(points=own.points[::-1])
            values.reverse(a)
        if own.name in AXES:
            _require_cover(samples[a], *box[AXES.index(own.name)])
    between = [
        (s.points[1:] + s.points[:-1]) / 2 if s.faces is None else s.faces[1:-1] for s in samples
    ]

    orders = [min(_ORDERS[method], len(own.points) - 1) for own in samples]

    def along(a: int, known: Array, wanted: Array, indices: Array | None = None) -> Array:
        """`known` has the values at all points of axis a, or at some `indices`."""
        points = samples[a].points if indices is None else samples[a].points[indices]
        if not orders[a] or not len(wanted):
            places = np.searchsorted(between[a], wanted)
            return known.take(places if indices is None else np.searchsorted(indices, places), a)
        wanted = np.clip(wanted, points[0], points[-1])
        if orders[a] > 1:
            from scipy.interpolate import make_interp_spline  # slow to import

            return np.asarray(make_interp_spline(points, known, orders[a], axis=a)(wanted))
        lower = np.minimum(np.searchsorted(points, wanted, "right"), len(points) - 1) - 1
        parts = (wanted - points[lower]) / (points[lower + 1] - points[lower])
        parts = parts.reshape(-1, *[1] * (known.ndim - 1 - a))
        return (1 - parts) * known.take(lower, a) + parts * known.take(lower + 1, a)

    @at_any_points
    def interpolate(*coordinates: Array) -> Array:
        """Only the planes near those that are wanted are read, and each shrinks as it comes."""
        lead, blocks = values.lead, []
        if not all(map(len, coordinates)):
            return np.empty(list(map(len, coordinates)))
        reach, count = _REACH[orders[lead]], values.shape[lead]
        nearest = np.unique(np.searchsorted(between[lead], coordinates[lead]))
        near = np.zeros(count + 2 * reach, bool)
        for offset in range(2 * reach + 1):
            near[nearest + offset] = True
        indices = np.flatnonzero(near[reach : reach + count])
        others = [a for a in range(len(samples)) if a != lead]
        growing = [a for a in others if len(coordinates[a]) > values.shape[a]]
        for block in values.planes(indices):
            for a in (a for a in others if a not in growing):
                block = along(a, block, coordinates[a])
            blocks.append(block)
        known, blocks = np.concatenate(blocks, lead), []
        for a in (lead, *growing):
            known = along(a, known, coordinates[a], indices if a == lead else None)
        return known

    jumps = None
    if method == "nearest":
        jumps = tuple(map(operator.getitem, between, values.changes()))
    label = f"the measured field {name}, {' x '.join(map(str, values.shape))} values"
    return Formula(label, None, interpolate, tuple(Formula(own.name) for own in samples), jumps)


def _require_cover(samples: Samples, low: float, high: float) -> None:
    """Cells must cover the domain. Points may end a spacing short, as centres of cells do."""
    points = samples.points
    if samples.faces is not None:
        ends, slack = samples.faces[[0, -1]], 1e-3 * (samples.faces[1] - samples.faces[0])
        start, end = ends[0] - slack, ends[1] + slack
    else:
        ends, reach = points[[0, -1]], 1.001 * np.diff(points)
        start, end = points[0] - reach[0], points[-1] + reach[-1]
    if start > low or end < high or ends[0] > high or ends[1] < low:
        raise InputError(
            f"it covers {samples.name} from {ends[0]:g} to {ends[1]:g}, "
            f"but the domain reaches from {low:g} to {high:g}"
        )
