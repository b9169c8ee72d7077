"""One rank's slab of the tensor grid.

Fields are arrays indexed [z, y, x]. Axes are numbered the other way, with x as 0, and the last
one (y in 2D, z in 3D) is split across the ranks.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from parspec.arrays import AXES, INDICES, INSIDE, Array, Value
from parspec.case.domain import Domain, Face
from parspec.formulas.discontinuities import NEAR_EDGE
from parspec.formulas.functions import noise
from parspec.grid.axes import AxisStore, make_axes
from parspec.grid.axis import Axis
from parspec.grid.fusion import Fusion, flush
from parspec.grid.gather_scatter import GatherScatter
from parspec.grid.holes import CopiesWithHoles, HoleNodes
from parspec.grid.interfaces import Interfaces
from parspec.grid.layout import layout_of, size_of
from parspec.grid.lines import Blocks, LineMap, contract, dot
from parspec.grid.pointwise import Batch, Term, aligned, combine, field_of
from parspec.grid.transposes import Transposer
from parspec.parallel.collective import agreed, on_root, private, total
from parspec.parallel.reductions import Reductions
from parspec.parallel.runtime import MPI, Comm
from parspec.parallel.timers import TIMERS

_STORE = MPI.Comm.Create_keyval()


def agreed_domain(comm: Comm, domain: Domain) -> Domain:
    """With rank 0's numbers. Each keeps its own map, since formulas cannot be sent."""
    return replace(agreed(comm, replace(domain, map=None)), map=domain.map)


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
        domain = agreed_domain(comm, domain)
        domain.require_planes(comm.size)
        self.domain, self.comm = domain, comm
        self.reductions = Reductions(comm)
        self.layout = layout = layout_of(domain, comm.size)
        self.planes, self.group = layout.slabs[comm.rank], layout.groups[layout.group_of[comm.rank]]
        self.axes, self.dimension = _shared_axes(domain, comm), domain.dimension
        self.shape = shape = (size_of(self.planes), *(axis.size for axis in self.axes[-2::-1]))
        self.size = math.prod(shape)
        #: Each axis's view of a field as [before, along, after].
        self.views = [
            (math.prod(shape[:index]), shape[index], math.prod(shape[index + 1 :]))
            for index in reversed(range(self.dimension))
        ]
        self.split, self.is_split = self.dimension - 1, comm.size > 1
        self.global_shape, columns = domain.nodes[::-1], math.prod(self.shape[1:])
        #: To pencils along the whole split axis, and along the group's elements.
        self.transposer = self.within_group = Transposer(
            comm, range(comm.size), layout.slabs, columns
        )
        if len(layout.groups) > 1:
            self.within_group = Transposer(comm, self.group.ranks, layout.slabs, columns)
        self.interfaces = Interfaces(comm, layout, columns)
        self.volume = self.box_volume = math.prod(axis.measure for axis in self.axes)
        #: The mean real length of the grid lines along each axis.
        self.sides = [axis.length for axis in self.axes]
        self.shortest_side, self.longest_side = min(self.sides), max(self.sides)
        densities = {f: self.axes[f.axis].density(domain.plane(f)) for f in domain.faces}
        self._areas = {f: self.volume / self.axes[f.axis].measure * densities[f] for f in densities}
        self._thickness = {
            face: self.axes[face.axis].weights.item(self._face_node(face)) / densities[face]
            for face in domain.faces
        }
        self._scratch: list[Array] = []
        self.fused = Fusion(self._scratch, self.size)
        self.batch = Batch(self.fused)
        self._averaging = [
            self.spread(a, axis.weights / axis.measure).ravel() for a, axis in enumerate(self.axes)
        ]
        #: The second takes holes for a part of the box.
        self.gather_scatter = self.all_copies = GatherScatter(private(comm), self.axes, self.planes)
        self.face_index = {face: self._face_index(face) for face in domain.faces}
        self.holes: HoleNodes | None = None
        if domain.holes:
            self.holes = HoleNodes(self.by_element(domain.hole_numbers == 0), self.all_copies)
            self.gather_scatter = CopiesWithHoles(self.all_copies, self.holes)
            shares = [self.weights.sum(), *(self.face_sum(face, 1.0) for face in domain.faces)]
            self.volume, *areas = total(comm, shares).tolist()
            self._areas = dict(zip(domain.faces, areas, strict=True))

    @property
    def finest(self) -> float:
        """The most nodes in a unit of real length, in the mean along any axis."""
        return max(axis.size / side for axis, side in zip(self.axes, self.sides, strict=True))

    def close(self) -> None:
        for exchange in (self.transposer, self.within_group, self.interfaces):
            exchange.close()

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
        own = vector[self.planes] if axis == self.split else vector
        return own.reshape([1] * (self.dimension - 1 - axis) + [-1] + [1] * axis)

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

    @property
    def on_axis(self) -> Array:
        """Which nodes lie on the axis of revolution."""
        return (self.variables[INDICES[0]] == 0) & self.domain.has_axis

    def place_in_element(self, a: int) -> Array:
        """Of each node, along an axis."""
        return self.variables[INDICES[a]] % self.axes[a].block

    def at_element_ends(self, a: int) -> Array:
        """Which nodes are the first or the last of their element, along an axis."""
        return np.isin(self.place_in_element(a), (0, self.axes[a].block - 1))

    def by_element(self, values: Array) -> Array:
        """From a value for each element of the whole grid, to this rank's nodes."""
        pairs = zip(INDICES, self.axes, strict=False)
        return values[tuple(self.variables[name] // axis.block for name, axis in pairs)[::-1]]

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights, which are the diagonal mass matrix W. They are 0 in holes."""
        return self.all_weights * self.holes.is_kept if self.holes else self.all_weights

    @cached_property
    def all_weights(self) -> Array:
        """Those of the box without holes."""
        return reduce(
            np.multiply, (self.spread(a, axis.weights) for a, axis in enumerate(self.axes))
        )

    @cached_property
    def inverse_weights(self) -> Array:
        return self.without_holes(1 / self.all_weights)

    def from_weak(self, fields: Array, factor: Value, out: Array) -> Array:
        """Equations that are gathered on the lower copies, over the weights and times a factor."""
        if not self.holes:
            return combine(out, [(fields, self.inverse_weights, factor)])
        return self.gather_scatter.scatter(combine(out, [(fields, self._inverse_sums, factor)]))

    @cached_property
    def _inverse_sums(self) -> Array:
        return 1 / self.gather_scatter.summed(self.weights.copy())

    def without_holes(self, fields: Array) -> Array:
        """With 0 there, in place."""
        return self.holes.clear(fields) if self.holes else fields

    def filled(self, value: Value) -> Value:
        """With values of the domain in the holes, in place of whatever a formula gives there."""
        if not self.holes or isinstance(value, float):
            return value
        flush()
        return self.holes.fill(np.array(np.broadcast_to(value, self.shape), order="C"))

    def noise(self, seed: int) -> Array:
        """A continuous field, uniform in (−1, 1) at each node, and the same on any ranks."""
        indices = (self.variables[name] for name in INDICES[: self.dimension])
        return self.gather_scatter.average(noise(seed, *indices))

    # Maps along an axis

    def apply(self, axis: int, line: LineMap, field: Array, out: Array | None = None) -> Array:
        """`out` must not be `field`."""
        out = np.empty(self.shape) if out is None else out
        if axis != self.split or not self.is_split:
            view = self.views[axis]
            line(field.reshape(view), out.reshape(view))
            TIMERS.flops += line.flops * self.size
            return out
        transposer = self.within_group if isinstance(line, Blocks) else self.transposer
        pencil, result = transposer.to_pencil(field), transposer.pencil_for(out)
        if isinstance(line, Blocks):
            line(pencil, result, self.group.elements)
        else:
            line(pencil, result)
        TIMERS.flops += line.flops * pencil.size
        transposer.to_slab(result, out)
        return out

    def apply_in_turn(
        self, maps: Sequence[tuple[int, LineMap]], terms: list[Term], out: Array
    ) -> None:
        """Maps along one or two axes in turn, of a sum of products."""
        *first, last = maps
        with self.fused, self.scratch(2) as (between, whole):
            field = field_of(terms, whole)
            for axis, line in first:
                field = self.apply(axis, line, field, between)
            self.apply(*last, field, out)

    def derivative(self, axis: int, field: Array, out: Array | None = None) -> Array:
        return self.apply(axis, self.axes[axis].derivative, field, out)

    def adjoint(self, axis: int, field: Array, out: Array | None = None) -> Array:
        """The weak form of −∂/∂x along an axis."""
        return self.apply(axis, self.axes[axis].adjoint, field, out)

    def contract(self, axis: int, vector: Array, field: Array) -> Array:
        """Σ_i vector_i field_i along each line of an axis, shaped to broadcast over a field."""
        shape, own = list(field.shape), vector[self.planes] if axis == self.split else vector
        lines = field.reshape(math.prod(shape[: -1 - axis]), len(own), -1)
        shape[-1 - axis] = 1
        sums = contract(own, lines).reshape(shape)
        if axis == self.split:
            flush()
            return total(self.comm, sums)
        return sums

    # Faces

    def _face_node(self, face: Face) -> int:
        """Its index along its axis."""
        block = self.axes[face.axis].block
        return self.domain.layer(face) * block + face.side * (block - 1)

    def _face_index(self, face: Face) -> tuple[Any, ...]:
        """Of a face that is not a whole plane, the nodes are listed along the last axis."""
        node, bounded = self._face_node(face), self.domain.bounded_by(face)
        if bounded.sum() * bounded.shape[-1 - face.axis] < bounded.size:
            is_on = self.by_element(bounded) & (self.variables[INDICES[face.axis]] == node)
            return tuple(own.reshape(*[1] * self.split, len(own)) for own in np.nonzero(is_on))
        if face.axis == self.split:
            node -= self.planes.start
        index = [slice(None)] * self.dimension
        index[-1 - face.axis] = slice(node, node + 1) if node >= 0 else slice(0, 0)
        return tuple(index)

    def on(self, face: Face, value: Value) -> Any:
        """A field on a face, to be read only. It is empty on a rank without a part of that."""
        if isinstance(value, float):
            return value
        flush()
        whole = value if value.shape == self.shape else np.broadcast_to(value, self.shape)
        return whole[self.face_index[face]]

    def face_variables(self, face: Face) -> dict[str, Array]:
        across = (AXES[face.axis], INDICES[face.axis])
        if not isinstance(self.face_index[face][0], slice):
            variables = {name: self.on(face, value) for name, value in self.variables.items()}
            return variables | {INSIDE[face.axis]: variables[AXES[face.axis]]}
        variables = {
            name: value[self.face_index[face]] if name in across else value
            for name, value in self.variables.items()
        }
        return variables | {INSIDE[face.axis]: variables[AXES[face.axis]]}

    def thickness(self, face: Face) -> Value:
        """The weight across the face, which is the ratio of volume to area at its nodes."""
        return self._thickness[face]

    def add_flux(self, face: Face, flux: Value, out: Array) -> None:
        """Add the boundary term W⁻¹ ⟨flux, q⟩ of a weak form."""
        flush()
        self.add_on(face, flux / self.thickness(face), out)

    def add_on(self, face: Face, value: Value, out: Array) -> None:
        out[self.face_index[face]] += value

    def face_sum(self, face: Face, value: Value) -> float:
        """This rank's share of the integral over a face."""
        weights = self.weights[self.face_index[face]]
        is_whole = isinstance(value, np.ndarray) and value.shape == weights.shape
        weighted = dot(weights, value) if is_whole else (weights * value).sum()
        return float(weighted) / self._thickness[face]

    def area(self, face: Face) -> float:
        return self._areas[face]
