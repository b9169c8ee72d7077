"""Rock without flow, whose alpha is infinite, and the regions into which it divides the fluid.

Such rock fills whole elements. Elements belong to one region if a way leads from face to face
between them. Each region has its own balance of fluid, and its own level of the pressure.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Face
from parspec.case.mapping import place_text
from parspec.errors import InputError
from parspec.grid.grid import Grid
from parspec.grid.pointwise import statistics
from parspec.linear.operator import Fixed
from parspec.parallel.collective import total
from parspec.physics import well_posedness


def _elements(grid: Grid) -> Array:
    """The flat index of each node's element."""
    numbers = grid.domain.hole_numbers
    return grid.by_element(np.arange(numbers.size).reshape(numbers.shape))


def sealed_elements(grid: Grid, infinite: Sequence[Value]) -> Array:
    """Indexed [z, y, x], from the nodes at which each diagonal entry of alpha is infinite."""
    elements, count = _elements(grid), math.prod(grid.domain.elements)
    anywhere = np.broadcast_to(sum(infinite), grid.shape).ravel()
    sealed = total(grid.comm, np.bincount(elements.ravel(), anywhere, count)) > 0
    sealed &= grid.domain.hole_numbers.ravel() == 0
    complaint = (
        "flow.alpha may be infinite only in whole elements, and along all axes. Put edges round "
        'that rock (domain.edges = "auto"), or give it a large finite value. The part of the '
        "axes along which it is infinite must be 1"
    )
    share = sum(infinite) / len(infinite)
    try:
        well_posedness.enforce(
            grid, 0.0, [(~sealed[elements] | (share == 1), share, complaint, None)]
        )
    except well_posedness.IllPosed as error:
        raise InputError(str(error)) from None
    return sealed.reshape(grid.domain.elements[::-1])


class Regions:
    """A vector of theirs has an entry for each. Without such rock, the box is the only one."""

    def __init__(
        self, grid: Grid, sealed: Array | None = None, conducts: Sequence[Value] = ()
    ) -> None:
        """`conducts` says for each axis where the fluid can move along it."""
        self._grid, self.count, self.is_whole = grid, 1, sealed is None
        #: 1 at the copies of nodes that the fluid reaches, and else 0.
        self.is_open: Value = 1.0
        #: Which elements are rock without flow, indexed [z, y, x].
        self.sealed = sealed
        self._held: dict[bytes, Fixed] = {}
        if sealed is None:
            return
        from scipy.ndimage import label  # slow to import

        sealed = sealed | (grid.domain.hole_numbers > 0)
        labels, self.count = label(~sealed)
        #: For each element its region, and for rock without flow `count`.
        self.of_elements = np.where(sealed, self.count, labels - 1)
        self.is_open = grid.compact(1.0 * np.greater(sum(conducts), 0))
        own = np.where(self.is_open, self.of_elements.ravel()[_elements(grid)], self.count)
        #: The same for each node.
        self.labels = grid.gather_scatter.least(own.astype(float)).astype(int)

    def shares(self, value: Value, face: Face | None = None) -> Array:
        """This rank's part of the integral over each, or over its part of a face."""
        grid = self._grid
        if self.is_whole:
            whole = grid.face_sum(face, value) if face else statistics([(value,)], grid.weights).sum
            return np.array([whole])
        weights, labels = grid.weights * self.is_open, self.labels
        if face:
            weights, labels = grid.on(face, weights) / grid.thickness(face), grid.on(face, labels)
        return np.bincount(labels.ravel(), (weights * value).ravel(), self.count + 1)[:-1]

    def integrals(self, value: Value) -> Array:
        return total(self._grid.comm, self.shares(value))

    def spread(self, values: Array, face: Face | None = None) -> Value:
        """Each one's value at its nodes, and 0 in rock without flow."""
        if self.is_whole:
            return float(values[0])
        return np.append(values, 0.0)[self._grid.on(face, self.labels) if face else self.labels]

    def remove_means(self, field: Array, chosen: Array, weight: Value = 1.0) -> None:
        if chosen.any():
            sums, sizes = self.integrals(weight * field), self.integrals(weight)
            field -= self.spread(np.divide(sums, sizes, out=np.zeros(self.count), where=chosen))

    def name(self, region: int) -> str:
        if self.is_whole:
            return "the box"
        element = np.argwhere(self.of_elements == region)[0][::-1]
        middles = (
            sum(own[e : e + 2]) / 2 for own, e in zip(self._grid.domain.edges, element, strict=True)
        )
        return (
            f"the permeable rock round {place_text(list(middles), self._grid.domain.coordinates)}"
        )

    @cached_property
    def _inner_nodes(self) -> Array:
        """The flat index of one node within each, or −1 if another rank has it."""
        grid, shape = self._grid, self.of_elements.shape
        first = np.unique(self.of_elements, return_index=True)[1][: self.count]
        elements = zip(np.unravel_index(first, shape), grid.axes[::-1], strict=True)
        plane, *others = (element * axis.block + 1 for element, axis in elements)
        plane = plane - grid.planes.start
        nodes = np.ravel_multi_index((plane, *others), grid.shape, mode="clip")
        return np.where((plane >= 0) & (plane < grid.shape[0]), nodes, -1)

    def anchors(self, floating: Array, resistance: Value) -> Array:
        """One node in each `floating` region. In a whole box it lies where the rock is most
        permeable, so that rounding errors of the fluid's balance move the level least.
        """
        grid = self._grid
        if not self.is_whole:
            return self._inner_nodes[floating & (self._inner_nodes >= 0)]
        ends = [grid.at_element_ends(a) for a, axis in enumerate(grid.axes) if axis.elements > 1]
        keys = np.where(sum(ends) | (grid.weights == 0), np.inf, resistance)
        is_here = np.argmin(grid.comm.allgather(keys.min())) == grid.comm.rank
        return np.array([np.argmin(keys)] * bool(is_here and floating[0]), int)

    def held(self, walls: Fixed, floating: Array) -> Fixed:
        """The nodes whose pressure a solve keeps: those of the `walls`, those that no fluid
        reaches, and one in each region that would otherwise be `floating`.
        """
        if self.is_whole:  # the solvers know the null space of a whole box
            return walls
        if (key := floating.tobytes()) not in self._held:
            sealed = np.flatnonzero(self.labels == self.count)
            nodes = [walls.nodes, sealed, self.anchors(floating, 0.0)]
            self._held = {
                key: Fixed(np.unique(np.concatenate(nodes)), walls.faces, walls.partial_faces, True)
            }
        return self._held[key]
