"""A few planes of a slab at a time, so that several passes over them find them in the cache."""

import math
from collections.abc import Sequence
from typing import Any

from parspec.arrays import Array
from parspec.grid.axis import Axis
from parspec.grid.lines import LineMap, contract
from parspec.grid.pointwise import Term
from parspec.parallel.timers import TIMERS

#: The nodes that a thread has of a chunk. With fewer, Python's own work counts.
CHUNK_NODES = 2**17


class Planes:
    """Some planes of the grid, with the maps that stay within them."""

    def __init__(self, axes: Sequence[Axis], height: int) -> None:
        self.axes, self.dimension = axes, len(axes)
        self.shape = shape = (height, *(axis.size for axis in axes[-2::-1]))
        self.size = math.prod(shape)
        #: Each axis's view of a field as [before, along, after].
        self.views = [
            (math.prod(shape[:index]), shape[index], math.prod(shape[index + 1 :]))
            for index in reversed(range(len(axes)))
        ]

    def spread(self, axis: int, vector: Array) -> Array:
        """A vector along an axis, shaped to broadcast over a field."""
        return vector.reshape([1] * (self.dimension - 1 - axis) + [-1] + [1] * axis)

    def apply(self, axis: int, line: LineMap, field: Array, out: Array) -> Array:
        """Apply a map along an axis. `out` must not be `field`."""
        view = self.views[axis]
        line(field.reshape(view), out.reshape(view))
        TIMERS.flops += line.flops * self.size
        return out

    def derivative(self, axis: int, field: Array, out: Array) -> Array:
        return self.apply(axis, self.axes[axis].derivative, field, out)

    def adjoint(self, axis: int, field: Array, out: Array) -> Array:
        """The weak form of −∂/∂x along an axis."""
        return self.apply(axis, self.axes[axis].adjoint, field, out)

    def contract(self, axis: int, vector: Array, field: Array) -> Array:
        """Σ_i vector_i field_i along each line of an axis, shaped to broadcast over a field."""
        shape = list(field.shape)
        lines = field.reshape(math.prod(shape[: -1 - axis]), len(vector), -1)
        shape[-1 - axis] = 1
        return contract(vector, lines).reshape(shape)

    def of(self, value: Any) -> Any:
        """Their part of a value on the whole slab, or of a stack of such."""
        return value

    def terms(self, terms: list[Term]) -> list[Term]:
        return terms

    def buffers(self, fields: list[Array]) -> list[Array]:
        """Their work space within scratch fields, which is the same memory for each chunk."""
        return fields


class Chunk(Planes):
    def __init__(self, axes: Sequence[Axis], planes: slice) -> None:
        super().__init__(axes, planes.stop - planes.start)
        self._index = (..., planes, *[slice(None)] * (len(axes) - 1))

    def of(self, value: Any) -> Any:
        is_layered = (
            getattr(value, "ndim", 0) >= self.dimension and value.shape[-self.dimension] > 1
        )
        return value[self._index] if is_layered else value

    def terms(self, terms: list[Term]) -> list[Term]:
        return [tuple(map(self.of, term)) for term in terms]

    def buffers(self, fields: list[Array]) -> list[Array]:
        return [field[: self.shape[0]] for field in fields]
