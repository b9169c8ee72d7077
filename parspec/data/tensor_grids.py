"""Lets a field that is cheap to evaluate on a tensor grid take any points."""

import math
from collections.abc import Callable

import numpy as np

from parspec.arrays import Array

#: Scattered points are taken in batches whose tensor grid has at most so many values, at which
#: the work on it about equals Python's own.
_BATCH = 2**15


def at_any_points(on_grid: Callable[..., Array]) -> Callable[..., Array]:
    """`on_grid` takes a vector for each variable, and returns an array with an index for each."""

    def evaluate(*coordinates: Array) -> Array:
        distinct = [np.unique(np.ravel(values), return_inverse=True) for values in coordinates]
        whole = np.broadcast_shapes(*map(np.shape, coordinates))
        if math.prod(len(points) for points, _ in distinct) > max(_BATCH, 4 * math.prod(whole)):
            points = np.reshape(np.broadcast_arrays(*coordinates), (len(coordinates), -1))
            halves = np.array_split(points, 2, axis=1)
            return np.concatenate([evaluate(*half) for half in halves]).reshape(whole)
        places = zip(distinct, map(np.shape, coordinates), strict=True)
        values = on_grid(*(points for points, _ in distinct))
        return np.array(values[tuple(at.reshape(shape) for (_, at), shape in places)], order="C")

    return evaluate
