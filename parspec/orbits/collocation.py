"""The equations of an orbit: the system at each stage, with the time derivative of the
polynomial.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from parspec.arrays import Array
from parspec.orbits import radau
from parspec.orbits.orbit import NEAR, Orbit, phases_of, weighed
from parspec.physics.scales import relative
from parspec.steady_state.problem import Evaluation, SteadyProblem
from parspec.system.instant import RATE, Instant, differenced
from parspec.system.problem import completed
from parspec.system.units import scales_of
from parspec.system.unknowns import PRESSURES

#: A field that swings by less than this part of its scale is resolved as if it swung so far.
_SLIGHT = 1e-4


class Collocation:
    def __init__(self, steady: SteadyProblem, orbit: Orbit) -> None:
        self.steady, self.grid, system = steady, steady.grid, steady.system
        orbit = orbit.with_names(system.unknowns.names)
        self.orbit = orbit = replace(orbit, fields=orbit.fields.copy())
        self._first: Instant | None = None
        phases, stages = phases_of(orbit.mesh), orbit.fields.reshape(-1, *system.unknowns.shape)
        phases[np.isin(orbit.mesh[1:] % 1, orbit.breaks), -1] -= NEAR  # the data before the jump
        if len(scalars := stages[:, system.unknowns.scalars].swapaxes(0, 1)):
            low, high = self.grid.extremes(
                [own.min(0) for own in scalars] + [own.max(0) for own in scalars]
            )
            steady.model.scales.over_orbit = high[len(scalars) :] - low[: len(scalars)]
        times = [self._time(phase) for phase in phases.ravel().tolist()]
        values = [
            differenced(system, time, system.unknowns.impose(fields, time, RATE))
            for time, fields in zip(times, stages, strict=True)
        ]
        amounts = replace(orbit, fields=np.reshape(values, (*phases.shape, *values[0].shape)))
        self._rates = replace(
            orbit, fields=amounts.slopes() / orbit.period, breaks=orbit.mesh.tolist()
        )
        rates = self._rates.fields.reshape(len(times), *values[0].shape)
        #: At the stages, in order.
        self.points = list(map(self._point, times, stages, rates))
        for point in self.points:  # or a level that nothing holds would pass for a swing
            for j in point.unknowns.of(*PRESSURES):
                steady.model.fluid.regions.remove_means(point.fields[j], point.unknowns.floating)

    def _time(self, phase: float) -> float:
        return phase * self.orbit.period if self.steady.model.case.unsteady_keys else 0.0

    def _point(self, time: float, fields: Array, rates: Array) -> Evaluation:
        steady, first = self.steady, self._first
        if first and not steady.model.fluid.follows_state:
            own = Instant(
                steady.model, steady.system, first.unknowns.floating, time, rates, first.penalties
            )
        else:  # a drain may run dry for a part of the period
            state = steady.system.unknowns.to_state(fields, steady.model.new_state())
            own = self._first = steady.instant(replace(state, time=time), rates)
        return Evaluation(steady, own, fields.ravel())

    def point_at(self, phase: float) -> Evaluation:
        """Between the stages it is as exact as the polynomial."""
        time = self._time((phase or 1.0) - NEAR)
        return self._point(time, self.orbit.at(phase), self._rates.at(phase))

    def completed(self) -> Orbit:
        """With the unknowns that follow from the others, and which a run's states lack."""
        stages = [completed(own.unknowns, own.fields.copy(), own.problem.at) for own in self.points]
        return replace(self.orbit, fields=np.reshape(stages, self.orbit.fields.shape))

    @property
    def residuals(self) -> Array:
        return np.reshape([point.residual for point in self.points], self.orbit.fields.shape)

    @property
    def ends(self) -> list[Evaluation]:
        """The last stage of each interval."""
        return self.points[radau.STAGES - 1 :: radau.STAGES]

    @cached_property
    def scales(self) -> Array:
        """Of each unknown. Those that no state holds have none, or inf."""
        each, found = self.points[0].unknowns.each, np.max(list(map(scales_of, self.ends)), axis=0)
        return np.where([own.row is not None for own in each], found, np.inf)

    def norms(self, stages: Array) -> Array:
        """For each unknown, the root mean square over the box and the period."""
        squares = np.tensordot(self.orbit.weights, stages**2, 2)
        return self.grid.norms(np.sqrt(squares))

    def size(self, stages: Array) -> float:
        """As a part of the scales."""
        return float(np.linalg.norm(relative(self.norms(stages), self.scales)[self.scales > 0]))

    @cached_property
    def swing(self) -> Array:
        """The stages less their mean."""
        return self.orbit.fields - self.orbit.mean()

    def tails(self, rows: list[int]) -> Array:
        """For each interval, the highest term of some unknowns, as a part of their swing."""
        orbit = self.orbit
        highest = [
            np.tensordot(radau.HIGHEST, orbit.points(n)[:, rows], 1)
            for n in range(len(orbit.fields))
        ]
        sizes = self.grid.norms(np.concatenate(highest)).reshape(len(highest), -1)
        swings = np.maximum(self.norms(self.swing), _SLIGHT * self.scales)[rows]
        return weighed(
            orbit.mesh, np.divide(sizes, swings, out=0 * sizes, where=swings > 0).max(axis=1)
        )
