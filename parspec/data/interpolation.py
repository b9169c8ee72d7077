"""A formula for values on a tensor grid."""

from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, Array, Box
from parspec.data.tensor_grids import at_any_points
from parspec.errors import InputError
from parspec.formulas.expression import Formula


class Samples(NamedTuple):
    """Where the values lie along one variable."""

    name: str
    points: Array
    cells: bool
    #: The cells' faces, if they are known. Otherwise they lie halfway between the points.
    faces: Array | None = None


def interpolant(name: str, samples: list[Samples], values: Array, method: str, box: Box) -> Formula:
    """`values` is indexed as `samples` are listed. The outermost values hold beyond them."""
    for a, own in enumerate(samples):
        steps = np.diff(own.points)
        if own.points.shape != (values.shape[a],) or not (np.all(steps > 0) or np.all(steps < 0)):
            raise InputError(f"its {own.name} must be {values.shape[a]} values in order")
        if len(own.points) < 2 and own.faces is None:
            raise InputError(f"it needs at least 2 values along {own.name}, or cells = true")
        if np.any(steps < 0):
            samples[a], values = own._replace(points=own.points[::-1]), np.flip(values, a)
        if own.name in AXES:
            _require_cover(samples[a], *box[AXES.index(own.name)])
    between = [
        (s.points[1:] + s.points[:-1]) / 2 if s.faces is None else s.faces[1:-1] for s in samples
    ]

    @at_any_points
    def interpolate(*coordinates: Array) -> Array:
        from scipy.interpolate import make_interp_spline  # slow to import

        result = values
        for a in reversed(range(len(samples))):
            points, wanted = samples[a].points, coordinates[a]
            if method == "nearest" or len(points) == 1 or not len(wanted):
                result = result.take(np.searchsorted(between[a], wanted), a)
            else:
                order = min(3 if method == "cubic" else 1, len(points) - 1)
                spline = make_interp_spline(points, result, order, axis=a)
                result = spline(np.clip(wanted, points[0], points[-1]))
        return result

    jumps = None
    if method == "nearest":
        others = [tuple(b for b in range(values.ndim) if b != a) for a in range(values.ndim)]
        jumps = tuple(
            faces[np.diff(values, axis=a).any(axis=others[a])] for a, faces in enumerate(between)
        )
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
