"""The largest magnitude of a field, between the nodes."""

import numpy as np

from parspec.arrays import Array
from parspec.case.domain import Face
from parspec.grid.grid import Grid
from parspec.parallel.collective import total

#: Each round tries so many points along each axis, and closes in on the best by a factor of 4. The
#: error goes as the square of the spacing, and so falls by 1e-12 in all.
_POINTS, _ROUNDS = 9, 10


def peak(grid: Grid, field: Array, face: Face | None) -> float:
    """Near the node at which it is largest. With a `face`, the field is 0 at all other nodes."""
    domain, sizes = grid.domain, np.abs(field) * (grid.weights > 0)
    k, *others = np.unravel_index(np.argmax(sizes), sizes.shape)
    found = grid.comm.allgather((float(sizes.max()), (grid.planes.start + int(k), *others)))
    best, node = max(found, key=lambda own: np.nan_to_num(own[0], nan=np.inf))
    if not 0 < best < np.inf:
        return best
    used = domain.bounded_by(face) if face else domain.hole_numbers == 0
    middle = [axis.nodes[i] for axis, i in zip(grid.axes, node[::-1], strict=True)]
    reaches = [
        np.abs(np.diff(axis.nodes[max(i - 2, 0) : i + 3])).max(initial=0)
        for axis, i in zip(grid.axes, node[::-1], strict=True)
    ]
    for turn in range(_ROUNDS):
        values, is_used, lines = field, used, []
        for a, axis in enumerate(grid.axes):
            points = middle[a] + reaches[a] * np.linspace(-1, 1, _POINTS) / 4**turn
            points = points if axis.periodic else np.clip(points, *axis.bounds)
            matrix = axis.interpolation(points)
            elements = np.searchsorted(domain.edges[a][1:-1], points)
            if face and face.axis == a:
                matrix, elements = np.eye(1, axis.size, node[-1 - a]), [domain.layer(face)]
            matrix = matrix[:, grid.planes] if a == grid.split else matrix
            values = np.tensordot(matrix, values, (1, -1))
            is_used = is_used.take(elements, -1 - a)
            lines.append(points)
        values = np.abs(total(grid.comm, np.ascontiguousarray(values))) * is_used
        if values.max() > best:
            place = np.unravel_index(np.argmax(values), values.shape)[::-1]
            best, middle = (
                float(values.max()),
                [own[i] for own, i in zip(lines, place, strict=True)],
            )
    return best
