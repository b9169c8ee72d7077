"""A formula for values on a tensor grid."""

import operator
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, Array, Box
from parspec.data.stored import Oriented
from parspec.data.tensor_grids import at_any_points
from parspec.errors import InputError
from parspec.formulas.expression import Formula

#: Points closer than this part of their range are the two sides of a jump, as in a snapshot.
_SAME_POINT = 1e-12
_ORDERS = {"nearest": 0, "step": 0, "linear": 1, "cubic": 3}
#: By order: the points on either side that count. A spline feels one by half as much as the last.
_REACH = {0: 0, 1: 1, 2: 54, 3: 54}


class Samples(NamedTuple):
    """Where the values lie along one variable."""

    name: str
    points: Array
    cells: bool
    #: The cells' faces, if they are known. Otherwise they lie halfway between the points.
    faces: Array | None = None
    #: Whether the points are depths with their sign turned, so that the next lies below.
    is_depth: bool = False

    @property
    def ends(self) -> tuple[float, float]:
        places = self.points if self.faces is None else self.faces
        return float(places.min()), float(places.max())

    def between(self, method: str) -> Array:
        """Where one value gives way to the next, if each is held. The place belongs to the lower,
        so a step in time that ends there still has the earlier value.
        """
        if self.faces is not None:
            return self.faces[1:-1]
        if method == "step":
            return self.points[:-1] if self.is_depth else self.points[1:]
        return (self.points[1:] + self.points[:-1]) / 2


def _spline(points: Array, known: Array, wanted: Array, order: int, axis: int) -> Array:
    """One for each stretch between jumps."""
    from scipy.interpolate import make_interp_spline  # slow to import

    least = _SAME_POINT * np.ptp(points) + 4 * np.spacing(abs(points).max())
    starts = 1 + np.flatnonzero(np.diff(points) <= least)
    groups = np.split(wanted, np.searchsorted(wanted, points[starts]))
    stretches = zip(np.split(points, starts), np.split(known, starts, axis), groups, strict=True)
    return np.concatenate(
        [
            make_interp_spline(at, own, min(order, len(at) - 1), axis=axis)(some)
            if len(at) > 1
            else own.repeat(len(some), axis)
            for at, own, some in stretches
        ],
        axis,
    )


def put_in_order(samples: list[Samples], values: Oriented, method: str, box: Box) -> None:
    """Make the points rise. `values` is indexed as `samples` are listed."""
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
            require_cover(samples[a], method, *box[AXES.index(own.name)])


def crop(samples: list[Samples], values: Oriented, method: str, ranges: Box) -> bool:
    """To the values that those ranges of the variables need. Returns whether none is missing."""
    kept = []
    for a, (own, (low, high)) in enumerate(zip(samples, ranges, strict=True)):
        places, more = (own.points, 1) if _ORDERS[method] else (own.between(method), 0)
        first = max(int(np.searchsorted(places, low, "right")) - more, 0)
        stop = min(int(np.searchsorted(places, high)) + 1, len(own.points))
        kept.append(slice(first := min(first, stop - 1), stop))
        faces = None if own.faces is None else own.faces[first : stop + 1]
        samples[a] = own._replace(points=own.points[kept[-1]], faces=faces)
    values.crop(kept)
    blocks = values.planes(np.arange(values.shape[values.lead]))
    return all(np.isfinite(block).all() for block in blocks)


def interpolant(name: str, samples: list[Samples], values: Oriented, method: str) -> Formula:
    """From samples that are in order. The outermost values hold beyond them."""
    between = [own.between(method) for own in samples]
    orders = [min(_ORDERS[method], len(own.points) - 1) for own in samples]

    def along(a: int, known: Array, wanted: Array, indices: Array | None = None) -> Array:
        """`known` has the values at all points of axis a, or at some `indices`."""
        points = samples[a].points if indices is None else samples[a].points[indices]
        if not orders[a] or not len(wanted):
            places = np.searchsorted(between[a], wanted)
            return known.take(places if indices is None else np.searchsorted(indices, places), a)
        wanted = np.clip(wanted, points[0], points[-1])
        if orders[a] > 1:
            return _spline(points, known, wanted, orders[a], a)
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
    if not _ORDERS[method]:
        jumps = tuple(map(operator.getitem, between, values.changes()))
    label = f"the measured field {name}, {' x '.join(map(str, values.shape))} values"
    variables = tuple(Formula(own.name) for own in samples)
    return Formula(
        label, None, interpolate, variables, jumps, jumps or tuple(s.points for s in samples)
    )


def covers(samples: Samples, method: str, low: float, high: float) -> bool:
    """Cells must cover the domain. Points may end a spacing short, as centres of cells do. The
    last of some steps holds for ever.
    """
    points, (first, last) = np.sort(samples.points), samples.ends
    if samples.faces is not None:
        slack = 1e-3 * (samples.faces[1] - samples.faces[0])
        start, end = first - slack, last + slack
    else:
        reach = 1.001 * np.diff(points) if len(points) > 1 else [0.0]
        start, end = first - reach[0], last + reach[-1]
        if method == "step":
            return bool(end >= high if samples.is_depth else start <= low)
    return not (start > low or end < high or first > high or last < low)


def require_cover(samples: Samples, method: str, low: float, high: float) -> None:
    if not covers(samples, method, low, high):
        first, last = samples.ends
        raise InputError(
            f"it covers {samples.name} from {first:.10g} to {last:.10g}, "
            f"but the domain reaches from {low:.10g} to {high:.10g}"
        )
