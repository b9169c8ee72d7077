"""The wells on a grid, each at the nodes that its Gaussian reaches, and the probes."""

import math
from functools import reduce

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.names import reading_names
from parspec.case.schema import Case, Well
from parspec.case.wells import REACH, gaussian, profile
from parspec.errors import InputError
from parspec.formulas.expression import ZERO, Formula, call
from parspec.formulas.stacks import Stack
from parspec.grid.grid import Grid
from parspec.parallel.collective import total
from parspec.physics.bores import Bores
from parspec.physics.rock import Rock
from parspec.timeline.means import StepMeans

#: A well lies in the rock in which its Gaussian has this part of its peak.
_CORE = 0.5


def _factors(grid: Grid, well: Well) -> list[Array]:
    """Along the whole of each axis. Their quadrature gives each the integral 1 exactly."""
    found = []
    for a, axis in enumerate(grid.axes):
        values = np.zeros(axis.size) + profile(well, grid.domain, a)({AXES[a]: axis.nodes})
        if not values.max() > 1e-100:  # it lies between the nodes, which gets a warning
            distances = np.abs(axis.nodes - np.mean(well.extent[a]))
            values = 1.0 * np.isclose(distances, distances.min(), rtol=1e-9, atol=0)
        values[values < math.exp(-(REACH**2)) * values.max()] = 0
        found.append(values / (axis.weights @ values))
    return found


def _gaussian(grid: Grid, well: Well) -> tuple[Array, Array, float]:
    """The flat indices of this rank's nodes that it reaches, its values there, and its peak."""
    if grid.domain.map:
        return _mapped_gaussian(grid, well)
    factors = _factors(grid, well)
    own = [grid.spread(a, factor).ravel() for a, factor in enumerate(factors)][::-1]
    reached = [np.flatnonzero(factor) for factor in own]
    nodes = np.ravel_multi_index(np.ix_(*reached), grid.shape).ravel()
    values = reduce(np.multiply.outer, map(np.take, own, reached)).ravel()
    return nodes, values, math.prod(factor.max() for factor in factors)


def _mapped_gaussian(grid: Grid, well: Well) -> tuple[Array, Array, float]:
    """It is round in the real domain, and so no product along the grid's lines."""
    real = dict(zip(AXES, grid.position, strict=False))
    values = np.asarray(gaussian(well, grid.domain)(real))
    if not grid.largest(values) > 1e-100:  # it lies between the nodes, which gets a warning
        pairs = zip(grid.position, well.extent, strict=True)
        distances = np.asarray(sum((own - np.mean(ends)) ** 2 for own, ends in pairs))
        values = 1.0 * (distances <= -grid.largest(-distances) * (1 + 1e-9))
    values[values < math.exp(-(REACH**2)) * grid.largest(values)] = 0
    values /= grid.integral(values)
    nodes = np.flatnonzero(values)
    return nodes, values.ravel()[nodes], grid.largest(values)


class Wells:
    def __init__(self, case: Case, grid: Grid, rock: Rock, mean: StepMeans) -> None:
        self.mean = mean
        self._grid, self._wells, self.count = grid, case.wells, len(case.wells)
        #: By name, the place of each reading in the vector of all.
        self.inputs = {n: k for k, n in enumerate(reading_names(case.scalar_names, case.places))}
        #: By the name under which formulas know their spread: the strengths that use readings.
        self.following: dict[str, Stack] = {}
        self._probes = [
            [
                grid.spread(a, axis.interpolation(np.array([point[a]]))[0]).ravel()
                for a, axis in enumerate(grid.axes)
            ]
            for point in case.output.probes.values()
        ]
        gaussians = [_gaussian(grid, well) for well in case.wells]
        self._counts = np.array([len(nodes) for nodes, _, _ in gaussians], int)
        self._nodes = np.concatenate([np.empty(0, int), *(nodes for nodes, _, _ in gaussians)])
        self._shapes = np.concatenate([[], *(values for _, values, _ in gaussians)])
        if case.wells:
            self._fit_to(rock, np.array([peak for _, _, peak in gaussians]))
        self._weights = self._shapes * self._at_nodes(grid.weights) if case.wells else self._shapes
        self.bores: Bores | None = None
        if case.flow.has_bores:
            self.bores = Bores(case, grid, rock, self)

    def leave_out(self, entries: Array) -> None:
        """Of `shapes`. The rest of each Gaussian makes up for them."""
        self._shapes[entries] = self._weights[entries] = 0
        integrals = self._each(total(self._grid.comm, self._sums(self._weights)))
        self._shapes, self._weights = self._shapes / integrals, self._weights / integrals

    def _at_nodes(self, field: Array | float) -> Array:
        return np.broadcast_to(field, self._grid.shape).ravel().take(self._nodes)

    def _each(self, values: Array | list[bool]) -> Array:
        """A value of each well, at each of its nodes."""
        return np.repeat(values, self._counts)

    def _sums(self, values: Array) -> Array:
        """Of each well, over this rank's nodes."""
        sums, has_nodes = np.zeros((*values.shape[:-1], len(self._counts))), self._counts > 0
        starts = (np.cumsum(self._counts) - self._counts)[has_nodes]
        if len(starts):
            sums[..., has_nodes] = np.add.reduceat(values, starts, -1)
        return sums

    def _fit_to(self, rock: Rock, peaks: Array) -> None:
        """Fluid passes only the regions that a well lies in, and perhaps by their permeability."""
        grid, regions, shapes = self._grid, rock.regions, self._shapes
        is_shared = np.array([well.share != "even" for well in self._wells])
        if regions.is_whole and not (is_shared.any() or grid.holes):
            return
        if not regions.is_whole:
            owners, is_open = self._each(np.arange(len(peaks))), self._at_nodes(regions.is_open) > 0
            pairs = owners * (regions.count + 1) + self._at_nodes(regions.labels)
            cores = np.unique(pairs[is_open & (shapes >= _CORE * self._each(peaks))])
            is_reached = is_open & np.isin(pairs, np.concatenate(grid.comm.allgather(cores)))
            shapes *= is_reached | self._each([w.rate.is_zero and not w.bore for w in self._wells])
        if is_shared.any():
            shapes *= np.where(
                self._each(is_shared), self._at_nodes(rock.horizontal_permeability()), 1
            )
        integrals = total(grid.comm, self._sums(shapes * self._at_nodes(grid.weights)))
        for well, integral in zip(self._wells, integrals, strict=True):
            if integral == 0:
                raise InputError(
                    f"wells.{well.name} lies in rock without flow, whose flow.alpha is infinite, "
                    "so no fluid can pass it. Move it, or make its screen longer"
                )
        shapes /= self._each(integrals)

    def field(self, strengths: Array) -> Array:
        """The sum of each well's strength times its Gaussian."""
        values = np.bincount(self._nodes, self._shapes * self._each(strengths), self._grid.size)
        return values.astype(float, copy=False).reshape(self._grid.shape)

    def spread(self, strengths: list[Formula]) -> Formula:
        """The same as a formula, which holds for this grid's nodes alone."""
        if all(strength.is_zero for strength in strengths):
            return ZERO
        stack = Stack(list(map(self.mean, strengths)), self.inputs)
        if stack.variables - {"t"}:
            self.following[name := f"wells#{len(self.following)}"] = stack
            return Formula(name)

        def at_nodes(x: Array, time: float = 0.0) -> Array:
            return self.field(stack(time, np.empty(0)))

        return call("the wells", at_nodes, *map(Formula, ("x", *stack.variables)))

    def shapes(self) -> tuple[Array, Array, Array]:
        """The entries of the matrix that `field` applies: their nodes, wells and values."""
        return self._nodes, self._each(np.arange(self.count)), self._shapes

    def sampler(self, place: int) -> tuple[Array, Array]:
        """This rank's nodes and weights of the value at a probe, or of the mean over a well."""
        if place < len(self._probes):
            weights = reduce(np.multiply.outer, self._probes[place][::-1]).ravel()
            return np.flatnonzero(weights), weights[weights != 0]
        well = place - len(self._probes)
        own = slice(first := self._counts[:well].sum(), first + self._counts[well])
        return self._nodes[own], self._weights[own]

    def shares_of_means(self, fields: Array) -> Array:
        """This rank's part of each field's value at each probe, and its mean over each well."""
        found = [reduce(np.matmul, weights, fields) for weights in self._probes]
        if self._wells:
            values = fields.reshape(len(fields), self._grid.size).take(self._nodes, axis=1)
            found += list(self._sums(np.multiply(values, self._weights, out=values)).T)
        return np.reshape(found, (len(found), len(fields)))

    def means(self, fields: Array) -> Array:
        """Indexed [place, field]."""
        return total(self._grid.comm, self.shares_of_means(fields))
