"""A periodic function of time: a polynomial on each interval of a mesh."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from parspec.arrays import Array
from parspec.orbits import radau

#: A phase within this of the end of an interval belongs to that interval.
NEAR = 1e-12
#: The next interval is at most so many times as long, and a new one so many times an old one.
_GRADING = 2.0
#: An interval below this part of the period may err more, by the root of its share.
_SHORT = 0.1


def phases_of(mesh: Array) -> Array:
    """Of the stages, indexed [interval, stage]."""
    return mesh[:-1, None] + np.outer(np.diff(mesh), radau.POINTS[1:])


@dataclass(frozen=True, eq=False)
class Orbit:
    period: float
    #: The ends of the intervals, as parts of the period, from 0 to 1.
    mesh: Array
    #: Those of them after which the data jump, or turn a corner.
    breaks: Sequence[float]
    #: Indexed [interval, stage, unknown, ...]. The last stage of all is also the start.
    fields: Array
    names: Sequence[str]

    @property
    def weights(self) -> Array:
        """Of the stages in a mean over the period."""
        return np.outer(np.diff(self.mesh), radau.WEIGHTS)

    def mean(self) -> Array:
        return np.tensordot(self.weights, self.fields, 2)

    def points(self, n: int) -> Array:
        """The start and the stages of an interval."""
        return np.concatenate([self.fields[n - 1, -1:], self.fields[n]])

    def slopes(self) -> Array:
        """The derivative by the phase, at each stage."""
        lengths = enumerate(np.diff(self.mesh))
        return np.array([np.tensordot(radau.DERIVATIVE / h, self.points(n), 1) for n, h in lengths])

    def at(self, phase: float) -> Array:
        phase = (phase - NEAR) % 1
        n = int(np.searchsorted(self.mesh[1:-1], phase))
        start, end = self.mesh[n : n + 2]
        row = radau.interpolation((phase + NEAR - start) / (end - start), start not in self.breaks)
        return np.tensordot(row, self.points(n), 1)

    def sampled(self, mesh: Array, source: Callable[[float], Array] | None = None) -> "Orbit":
        """On another mesh, and perhaps of another function of the phase."""
        fields = [list(map(source or self.at, own)) for own in phases_of(mesh).tolist()]
        return replace(self, mesh=mesh, fields=np.array(fields))

    def with_names(self, names: Sequence[str]) -> "Orbit":
        """For a system that may have more unknowns, or fewer."""
        if list(names) == list(self.names):
            return self
        fields = np.zeros((*self.fields.shape[:2], len(names), *self.fields.shape[3:]))
        for j, name in enumerate(names):
            fields[:, :, j] = self.fields[:, :, self.names.index(name)] if name in self.names else 0
        return replace(self, fields=fields, names=names)


def weighed(mesh: Array, tails: Array) -> Array:
    """The highest terms of the intervals, by how much they matter."""
    return tails * np.sqrt(np.minimum(np.diff(mesh) / _SHORT, 1))


def graded(mesh: Array, counts: Array) -> Array:
    """The numbers of new intervals in the old ones, raised so that their lengths change
    gradually.
    """
    lengths = np.diff(mesh)
    density = np.maximum(counts, 1 / _GRADING) / lengths
    for shift in (1, -1):
        neighbours = np.roll(density, shift) / _GRADING
        density = np.maximum(density, np.minimum(neighbours, _GRADING / lengths))
    return density * lengths


def spaced(mesh: Array, breaks: Sequence[float], counts: Array) -> Array:
    """A mesh with the breaks, and with about so many intervals in each of the old ones."""
    numbers, found = np.append(0, np.cumsum(counts)), [np.zeros(1)]
    for start, end in pairwise(sorted({0.0, *breaks, 1.0})):
        first, last = np.interp([start, end], mesh, numbers)
        inner = np.linspace(first, last, math.ceil(last - first - NEAR**0.5) + 1)[1:-1]
        found.append(np.append(np.interp(inner, numbers, mesh), end))
    return np.concatenate(found)
