"""Lets a field that is cheap to evaluate on a tensor grid take any points."""

from collections.abc import Callable

import numpy as np

from parspec.arrays import Array


def at_any_points(on_grid: Callable[..., Array]) -> Callable[..., Array]:
    """`on_grid` takes a vector for each variable, and returns an array with an index for each."""

    def evaluate(*coordinates: Array) -> Array:
        distinct = [np.unique(np.ravel(values), return_inverse=True) for values in coordinates]
        places = zip(distinct, map(np.shape, coordinates), strict=True)
        values = on_grid(*(points for points, _ in distinct))
        return np.array(values[tuple(at.reshape(shape) for (_, at), shape in places)], order="C")

    return evaluate
