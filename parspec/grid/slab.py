"""One rank's slab of the tensor grid.

Fields are arrays indexed [z, y, x]. Axes are numbered the other way, with x as 0, and the last
one (y in 2D, z in 3D) is split across the ranks.
"""

import math
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from parspec.arrays import AXES, INDICES, INSIDE, Array, Value
from parspec.case.schema import Domain, Face
from parspec.formulas.discontinuities import NEAR_EDGE
from parspec.formulas.functions import noise
from parspec.grid.axes import AxisStore, make_axes
from parspec.grid.axis import Axis
from parspec.grid.gather_scatter import GatherScatter
from parspec.grid.lines import Blocks, LineMap
from parspec.grid.pointwise import aligned
from parspec.grid.transposes import Transposer, share
from parspec.parallel.collective import agreed, on_root
from parspec.parallel.runtime import MPI, Comm
from parspec.parallel.timers import TIMERS

_STORE = MPI.Comm.Create_keyval()


def _shared_axes(domain: Domain, comm: Comm) -> tuple[Axis, ...]:
    """The store hangs on the communicator, so an axis is new to all of its ranks or to none."""
    if comm.size == 1:
        return make_axes(domain)
    if comm.Get_attr(_STORE) is None:
        comm.Set_attr(_STORE, AxisStore(partial(on_root, comm)))
    return comm.Get_attr(_STORE).axes(domain)


class Scratch:
    """Takes the fields that were used last, which are the likeliest to be in the cache."""

    __slots__ = ("_fields", "_pool")

    def __init__(self, pool: list[Array], count: int) -> None:
        self._pool, self._fields = pool, pool[-count:]
        del pool[-count:]

    def __enter__(self) -> list[Array]:
        return self._fields

    def __exit__(self, *exception: object) -> None:
        self._pool += self._fields


class Slab:
    """Its nodes and faces, and the maps along its axes."""

    def __init__(self, domain: Domain, comm: Comm) -> None:
        domain = agreed(comm, domain)
        domain.require_planes(comm.size)
        self.domain, self.comm = domain, comm
        self.axes = _shared_axes(domain, comm)
        self.dimension = domain.dimension
        self.split, self.is_split = self.dimension - 1, comm.size > 1
        self.global_shape = domain.nodes[::-1]
        self.transposer = Transposer(comm, self.global_shape[0], math.prod(self.global_shape[1:]))
        self.planes = self.transposer.planes
        self.shape = (self.transposer.slab_shape[0], *self.global_shape[1:])
        self.size = math.prod(self.shape)
        self.volume = math.prod(axis.length for axis in self.axes)
        self._areas = [self.volume / axis.length for axis in self.axes]
        self.shortest_side = min(axis.length for axis in self.axes)
        self.longest_side = max(axis.length for axis in self.axes)
        #: Each axis's view of a field as [before, along, after].
        self.views = [
            (math.prod(self.shape[:index]), self.shape[index], math.prod(self.shape[index + 1 :]))
            for index in reversed(range(self.dimension))
        ]
        #: The length of an array that can hold a slab or a pencil.
        self.capacity = max(self.size, math.prod(self.transposer.pencil_shape))
        self.pencils = aligned((self.capacity,)), aligned((self.capacity,))
        self._scratch: list[Array] = []
        self._averaging = [
            self.spread(a, axis.weights / axis.length).ravel() for a, axis in enumerate(self.axes)
        ]
        self.gather_scatter = GatherScatter(comm, self.axes, self.planes)
        last = self.axes[-1]
        #: The elements of the split axis that this rank has, if every rank has whole ones.
        self.own_elements: slice | None = None
        if last.elements > 1 and last.elements % comm.size == 0:
            self.own_elements = share(last.elements, comm.size, comm.rank)
        self._faces = {face: self._face_index(face) for face in domain.faces}

    def close(self) -> None:
        self.transposer.close()

    def scratch(self, count: int = 1) -> "Scratch":
        """Fields for intermediate results, which nobody else gets until the `with` block ends."""
        while len(self._scratch) < count:
            self._scratch.insert(0, aligned(self.shape))
        return Scratch(self._scratch, count)

    def free_scratch(self) -> None:
        """After set-up, which borrows more at once than a direct step does."""
        self._scratch.clear()

    def spread(self, axis: int, vector: Array) -> Array:
        """This rank's part of a vector along an axis, shaped to broadcast over a field."""
        part = vector[self.planes] if axis == self.split else vector
        return part.reshape([-1 if a == axis else 1 for a in reversed(range(self.dimension))])

    @cached_property
    def variables(self) -> dict[str, Array]:
        """The coordinates and global indices of the nodes, as formulas name them."""
        variables = {}
        for a, axis in enumerate(self.axes):
            apart = axis.nodes.copy()  # so that even a Python function can tell the copies apart
            apart[axis.interfaces] = axis.inside(0)[axis.interfaces]
            variables[AXES[a]] = self.spread(a, apart)
            variables[INSIDE[a]] = self.spread(a, axis.inside(NEAR_EDGE))
            variables[INDICES[a]] = self.spread(a, np.arange(axis.size))
        return variables

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights, which are the diagonal mass matrix W."""
        return reduce(
            np.multiply, (self.spread(a, axis.weights) for a, axis in enumerate(self.axes))
        )

    @cached_property
    def inverse_weights(self) -> Array:
        return 1 / self.weights

    def noise(self, seed: int) -> Array:
        """A continuous field, uniform in (−1, 1) at each node, and the same on any ranks."""
        indices = (self.variables[name] for name in INDICES[: self.dimension])
        return self.gather_scatter.average(noise(seed, *indices))

    # Maps along an axis

    def multiply(self, line: LineMap, source: Array, out: Array) -> None:
        """Apply a map to whole lines that this rank holds, given as [before, along, after]."""
        line(source, out)
        TIMERS.flops += line.flops * source.size

    def apply(self, axis: int, line: LineMap, field: Array, out: Array | None = None) -> Array:
        """Apply a map along an axis. `out` must not be `field`."""
        out = np.empty(self.shape) if out is None else out
        view = self.views[axis]
        if axis != self.split or not self.is_split:
            line(field.reshape(view), out.reshape(view))
        elif self.own_elements and isinstance(line, Blocks):
            line(field.reshape(view), out.reshape(view), self.own_elements)
        else:
            result = self.transposer.pencil_for(out, self.pencils[1])
            self.multiply(line, self.transposer.to_pencil(field, self.pencils[0]), result)
            self.transposer.to_slab(result, out)
            return out
        TIMERS.flops += line.flops * self.size
        return out

    def derivative(self, axis: int, field: Array, out: Array | None = None) -> Array:
        return self.apply(axis, self.axes[axis].derivative, field, out)

    def adjoint(self, axis: int, field: Array, out: Array | None = None) -> Array:
        """The weak form of −∂/∂x along an axis."""
        return self.apply(axis, self.axes[axis].adjoint, field, out)

    # Faces

    def _face_index(self, face: Face) -> tuple[slice, ...]:
        node = face.side * (self.axes[face.axis].size - 1)
        if face.axis == self.split:
            node -= self.planes.start
        index = [slice(None)] * self.dimension
        index[-1 - face.axis] = slice(node, node + 1) if node >= 0 else slice(0, 0)
        return tuple(index)

    def on(self, face: Face, value: Value) -> Any:
        """A view of a field on a face. It is empty on a rank that has no part of the face."""
        if isinstance(value, float):
            return value
        whole = value if value.shape == self.shape else np.broadcast_to(value, self.shape)
        return whole[self._faces[face]]

    def face_variables(self, face: Face) -> dict[str, Array]:
        across = (AXES[face.axis], INDICES[face.axis])
        variables = {
            name: value[self._faces[face]] if name in across else value
            for name, value in self.variables.items()
        }
        return variables | {INSIDE[face.axis]: variables[AXES[face.axis]]}

    def thickness(self, face: Face) -> float:
        """The weight across the face, which is the ratio of volume to area at its nodes."""
        return float(self.axes[face.axis].weights.item(-face.side))

    def add_flux(self, face: Face, flux: Value, out: Array) -> None:
        """Add the boundary term W⁻¹ ⟨flux, q⟩ of a weak form."""
        out[self._faces[face]] += flux / self.thickness(face)

    def face_sum(self, face: Face, value: Value) -> float:
        """This rank's share of the integral over a face."""
        weights = self.weights[self._faces[face]]
        is_whole = isinstance(value, np.ndarray) and value.shape == weights.shape
        weighted = np.vdot(weights, value) if is_whole else (weights * value).sum()
        return float(weighted) / self.thickness(face)

    def area(self, face: Face) -> float:
        return self._areas[face.axis]
