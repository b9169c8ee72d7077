"""Where a viscous flow has layers as thin as √(viscosity / alpha): at the faces without slip, and
on both sides of a jump of alpha.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, INDICES, Array
from parspec.case.mapping import length_of
from parspec.case.schema import Case
from parspec.case.typical import typical_flow
from parspec.errors import tentatively
from parspec.formulas.discontinuities import places_of
from parspec.formulas.expression import Formula

#: Alpha is sampled at so many points along each axis of a plane, and this part of the axis off it.
_SAMPLES, _BESIDE = 23, 1e-7
#: A layer below this part of its axis is given that thickness, which changes the flow by no more.
THINNEST_LAYER = 1e-7


class WallLayer(NamedTuple):
    """In the coordinates of the box."""

    axis: int
    start: float
    #: At its thinnest. It is negative for a layer that lies below its start.
    thickness: float


def wall_layers(case: Case) -> Iterator[WallLayer]:
    flow, domain = case.flow, case.domain
    planes = [
        (face.axis, domain.plane(face), -face.normal)
        for face, given in flow.tangential.items()
        if not given.slip
    ]
    drags = dict.fromkeys(own for (a, b), own in flow.alpha.items() if a == b and flow.viscosity)
    for places in (found for alpha in drags for found in places_of(alpha, domain.bounds)):
        a, (low, high) = places.axis, domain.bounds[places.axis]
        if places.is_flat and not domain.periodic[a]:
            inner = [float(at) for at in np.unique(places.points[AXES[a]]) if low < at < high]
            planes += [(a, at, way) for at in inner for way in (-1.0, 1.0)]
    for a, start, way in dict.fromkeys(planes):
        with tentatively():  # a Python function need not work anywhere but at the nodes
            if steepest := _steepest(case, a, start + way * _BESIDE * np.ptp(domain.bounds[a])):
                yield WallLayer(a, start, way / steepest)


def _steepest(case: Case, a: int, at: float) -> float:
    """The largest √(alpha / viscosity) on a plane at the start, for a unit length of the box."""
    domain, middles = case.domain, (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    point: dict[str, Array | float] = {"t": 0.0}
    for b, (low, high) in enumerate(domain.bounds):
        shape = [-1 if c == b else 1 for c in reversed(range(domain.dimension))]
        along = np.array([at]) if b == a else low + (high - low) * middles
        point[AXES[b]], point[INDICES[b]] = (
            along.reshape(shape),
            np.arange(len(along)).reshape(shape),
        )
    point |= typical_flow(case)
    point |= {scalar.name: scalar.initial(point) for scalar in case.scalars}
    drags: list[Formula] = [case.flow.alpha[b, b] for b in range(domain.dimension) if b != a]
    squeeze = length_of(domain.map.gradient(a))(point) if domain.map else 1.0
    slopes = [np.sqrt(alpha(point) / case.flow.viscosity) / squeeze for alpha in drags]
    return float(max(np.max(own, initial=0, where=np.isfinite(own)) for own in slopes))
