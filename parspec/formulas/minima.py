"""Finds the local minima of a function of a few coordinates, however narrow they are."""

from collections.abc import Callable, Mapping

import numpy as np

from parspec.arrays import Array

#: Points along each axis of a search in one, two or three coordinates.
SEARCH_POINTS = {1: 2**15 + 1, 2: 257, 3: 49}
#: It closes in on a minimum in rounds that each make a window of so many points 4 times narrower.
_ROUNDS, _WINDOW = 20, 9

Point = dict[str, Array]


def mesh_of(axes: Mapping[str, Array]) -> Point:
    return dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))


def least_places(
    size: Callable[[Point], Array], bounds: Mapping[str, tuple[float, float]], count: int
) -> list[dict[str, float]]:
    """Some local minima of a function of position, however narrow the dip at each."""
    axes = {name: np.linspace(*ends, SEARCH_POINTS[len(bounds)]) for name, ends in bounds.items()}
    values = np.nan_to_num(size(mesh_of(axes)), nan=np.inf)
    is_least = np.ones(values.shape, bool)
    for a in range(values.ndim):
        slopes = np.diff(values, axis=a, prepend=np.inf, append=np.inf)
        is_least &= (np.delete(slopes, -1, a) < 0) & (np.delete(slopes, 0, a) >= 0)
    found = []
    for index in np.argwhere(is_least)[np.argsort(values[is_least], kind="stable")[:count]]:
        place = {name: axes[name][i] for name, i in zip(axes, index, strict=True)}
        for turn in range(_ROUNDS):
            reach = np.linspace(-1, 1, _WINDOW) / 4**turn
            near = mesh_of(
                {n: np.clip(place[n] + reach * (axes[n][1] - axes[n][0]), *bounds[n]) for n in axes}
            )
            best = np.argmin(np.nan_to_num(size(near), nan=np.inf))
            place = {name: float(near[name].flat[best]) for name in axes}
        found.append(place)
    return found
