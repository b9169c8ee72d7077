"""The two copies of each node on an edge between elements.

Scalars and the pressure are equal on both. Coefficients, the velocity and residuals are not: the
equation of such a node is the sum of its copies' weak forms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.axis import Axis
from parspec.grid.fusion import flush
from parspec.parallel.runtime import MPI, Comm
from parspec.parallel.timers import TIMERS

#: Other messages on the communicator have the tags 0 and 2.
_TAG = 1


class _Pairs(NamedTuple):
    """Along one axis of a slab."""

    axis: int  # of the array, counted from its end
    lower: slice
    upper: slice
    #: For each edge of the whole axis, the lower copy's part of the weight.
    shares: Array
    #: The edges whose copies are both here.
    own: slice
    #: The edge whose upper copy is the slab's first plane, and whose lower copy is its last.
    cuts: tuple[int | None, int | None]


class GatherScatter:
    """Each method changes a field, or a stack of them, in place, and returns it."""

    def __init__(self, comm: Comm, axes: Sequence[Axis], planes: slice) -> None:
        self._comm, self._pairs = comm, []
        for a, axis in enumerate(axes):
            if axis.elements > 1:
                start, stop = (planes.start, planes.stop) if a == len(axes) - 1 else (0, axis.size)
                interfaces, block = axis.interfaces, axis.block
                first, last = np.searchsorted(interfaces, [start, stop - 1])
                lower = slice((first + 1) * block - 1 - start, max(stop - 1 - start, 0), block)
                upper = slice(lower.start + 1, stop - start, block)
                below, above = (
                    node // block - 1 if node % block == 0 and 0 < node < axis.size else None
                    for node in (start, stop)
                )
                shares = axis.weights[interfaces] / (
                    axis.weights[interfaces] + axis.weights[interfaces + 1]
                )
                self._pairs.append(
                    _Pairs(-1 - a, lower, upper, shares, slice(first, last), (below, above))
                )

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def average(self, fields: Array) -> Array:
        """The nearest continuous field, which has the same integral."""
        for pairs in self._pairs:
            self._combine(fields, pairs, (pairs.shares, 1 - pairs.shares), None)
        return fields

    def summed(self, fields: Array) -> Array:
        """Both copies get their sum."""
        return self._each(fields, (1.0, 1.0), None)

    def gather(self, fields: Array) -> Array:
        """The lower copy gets the sum, and the upper 0. PETSc's unknowns are the lower copies."""
        return self._each(fields, (1.0, 1.0), 0.0)

    def scatter(self, fields: Array) -> Array:
        """The upper copy gets the lower one's value."""
        return self._each(fields, (1.0, 0.0), None)

    def least(self, fields: Array) -> Array:
        """Both copies get the lesser."""
        for pairs in self._pairs:
            self._combine(fields, pairs, None, None)
        return fields

    def sides(self, axis: int, field: Array) -> tuple[Array, Array]:
        """Along one axis: copies of the field with the lower copies' values, and the upper's."""
        lower, upper = field.copy(), field.copy()
        for pairs in self._pairs:
            if pairs.axis == -1 - axis:
                self._combine(lower, pairs, (1.0, 0.0), None)
                self._combine(upper, pairs, (0.0, 1.0), None)
        return lower, upper

    def drop(self, fields: Array) -> Array:
        """The upper copy gets 0."""
        for pairs in self._pairs:
            lines = fields.swapaxes(pairs.axis, -1)
            lines[..., pairs.upper] = 0
            if pairs.cuts[0] is not None:
                lines[..., 0] = 0
        return fields

    def _each(self, fields: Array, weights: tuple[float, float], upper: float | None) -> Array:
        for pairs in self._pairs:
            self._combine(fields, pairs, weights, upper)
        return fields

    def _combine(
        self, fields: Array, pairs: _Pairs, weights: tuple[Value, Value] | None, upper: float | None
    ) -> None:
        """The lower copy gets the weighted sum, or without weights the lesser value. So does the
        upper, unless its value is given.
        """
        lines = fields.swapaxes(pairs.axis, -1)
        flush()

        def combined(edges: slice | int, low: Array, high: Array) -> Array:
            if weights is None:
                return np.minimum(low, high)
            if isinstance(weights[1], float) and not weights[1]:
                return low
            a, b = (w if isinstance(w, float) else w[edges] for w in weights)
            return a * low + b * high if isinstance(b, float) else low + b * (high - low)

        below, above = pairs.cuts
        if below is not None or above is not None:
            from_below, from_above = self._exchange(lines, below is not None, above is not None)
            if below is not None:
                lines[..., 0] = (
                    combined(below, from_below, lines[..., 0]) if upper is None else upper
                )
            if above is not None:
                lines[..., -1] = combined(above, lines[..., -1], from_above)
        result = combined(pairs.own, lines[..., pairs.lower], lines[..., pairs.upper])
        lines[..., pairs.lower] = result
        lines[..., pairs.upper] = result if upper is None else upper

    def _exchange(self, lines: Array, below: bool, above: bool) -> tuple[Array, Array]:
        comm, first, last = self._comm, lines[..., 0].copy(), lines[..., -1].copy()
        lower = comm.rank - 1 if below else MPI.PROC_NULL
        higher = comm.rank + 1 if above else MPI.PROC_NULL
        received = np.empty_like(first), np.empty_like(last)
        with TIMERS.timing("communication"):
            comm.Sendrecv(last, higher, _TAG, received[0], lower, _TAG)
            comm.Sendrecv(first, lower, _TAG, received[1], higher, _TAG)
        TIMERS.counts.update(messages=below + above, bytes=first.nbytes * (below + above))
        return received
