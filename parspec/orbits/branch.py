"""The equations of a branch of free orbits, for pseudo-arclength continuation from a Hopf point.

A vector has the stages of an orbit and the logarithm of its period, on the mesh of the latest step.
"""

import math
from dataclasses import replace

import numpy as np

from parspec.arrays import Array
from parspec.continuation.arclength import Arclength, Vector
from parspec.continuation.branch import Point
from parspec.linear_stability.modes import whole_modes
from parspec.linear_stability.spectrum import Spectrum
from parspec.linear_stability.waves import standing
from parspec.orbits import mesh as meshes
from parspec.orbits.collocation import Collocation
from parspec.orbits.floquet import floquet
from parspec.orbits.newton import Along, OrbitSolver
from parspec.orbits.orbit import Orbit
from parspec.orbits.search import own_tails, require_closed
from parspec.orbits.tangent import Tangent
from parspec.parallel.collective import total
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import SteadyProblem

#: Special points are located to this part of a step, and tangents and multipliers to the second.
LOCATED, _RTOL = 1e-4, 1e-5
#: A change of the period's logarithm by 1 counts as this part of the parameter's range.
_OF_PERIOD = 0.25
#: A branch ends once its period is so many times that at the Hopf point.
_LONGEST = 3.0
#: So many multipliers are tried in turn, until one of them decays.
_COUNTS = 2, 6, 16
#: The intervals of the first orbit, which is a sine.
_FIRST_INTERVALS = 7
#: The step of the difference by the position.
_DIFFERENCE = 1e-6


class OrbitPath:
    def __init__(self, steady: Arclength, like: Orbit, first_period: float) -> None:
        """It measures as the branch of `steady` states does. Its vectors are on the mesh of
        `like`.
        """
        self._steady, self.like, self.first_period = steady, like, first_period
        self._model, self.value = steady.family.model, steady.value
        self._solver = OrbitSolver(self._model)
        self._latest: tuple[Vector, Tangent] | None = None
        #: Of the latest multipliers' modes.
        self._tails: Array | float = 0.0

    @classmethod
    def leaving(cls, steady: Arclength, hopf: Point) -> tuple["OrbitPath", Point]:
        """The steady state as an orbit, heading along the oscillation of its neutral mode."""
        linear, mode = Linearisation(steady.at(hopf.place)), hopf.modes[hopf.crossing]
        whole, frequency = standing(linear, next(whole_modes(linear, [mode]))), mode.eigenvalue.imag
        mesh, period = np.linspace(0, 1, _FIRST_INTERVALS + 1), 2 * math.pi / abs(frequency)
        orbit = Orbit(period, mesh, [], np.zeros(0), linear.unknowns.names)
        still = orbit.sampled(mesh, lambda phase: linear.point.fields)
        swing = orbit.sampled(
            mesh, lambda phase: (whole * np.exp(1j * frequency * period * phase)).real
        )
        path = cls(steady, still, period)
        heading = path.unit(Vector(np.append(swing.fields, 0.0), 0.0))
        return path, Point(path.vector(still, hopf.place.position), heading, "hopf")

    def vector(self, orbit: Orbit, position: float) -> Vector:
        return Vector(np.append(orbit.fields, math.log(orbit.period)), position)

    def orbit(self, vector: Vector) -> Orbit:
        fields = vector.fields[:-1].reshape(self.like.fields.shape)
        return replace(self.like, fields=fields, period=math.exp(vector.fields[-1]))

    def _problem(self, position: float) -> SteadyProblem:
        return self._steady.problem(position)

    def collocation(self, place: Vector) -> Collocation:
        return Collocation(self._problem(place.position), self.orbit(place))

    def is_regular(self, position: float) -> bool:
        return self._steady.is_regular(position)

    def _scalars(self, vector: Vector) -> Array:
        return vector.fields[:-1].reshape(self.like.fields.shape)[
            :, :, self._steady.unknowns.scalars
        ]

    def _dual(self, vector: Vector) -> Array:
        return self._scalars(vector) * np.multiply.outer(self.like.weights, self._steady.metric)

    def dot(self, a: Vector, b: Vector) -> float:
        own = float(total(self._model.comm, np.vdot(self._dual(a), self._scalars(b))))
        return own + _OF_PERIOD**2 * float(a.fields[-1] * b.fields[-1]) + a.position * b.position

    def unit(self, vector: Vector) -> Vector:
        length = math.sqrt(self.dot(vector, vector))
        return Vector(vector.fields / length, vector.position / length)

    def renewed(self, place: Vector, tangent: Vector) -> tuple[Vector, Vector]:
        """On a mesh that suits the orbit there. The orbit at a Hopf point has no shape to go by."""
        collocation, tolerance = self.collocation(place), meshes.tolerance_of(self._model.case)
        tails, least = (
            np.maximum(own_tails(collocation), self._tails),
            meshes.needed_by_rates(collocation),
        )
        tails = tails if np.any(self._tails) else np.maximum(tails, tolerance / 2)
        mesh = meshes.adapted(collocation, tails, tolerance, least)
        orbits = [self.orbit(own).sampled(mesh) for own in (place, tangent)]
        self.like, self._latest, self._tails = orbits[0], None, 0.0
        place, tangent = map(self.vector, orbits, (place.position, tangent.position))
        return place, self.unit(tangent)

    def _slope(self, collocation: Collocation, position: float) -> Array:
        step = math.copysign(_DIFFERENCE, 0.5 - position)
        moved = Collocation(self._problem(position + step), collocation.orbit)
        return (moved.residuals - collocation.residuals) / step

    def _along(self, position: float, tangent: Vector) -> Along:
        corners = _OF_PERIOD**2 * float(tangent.fields[-1]), tangent.position
        return Along(self._problem, position, self._slope, self._dual(tangent), corners)

    def _solved(self, guess: Vector, along: Along | None) -> tuple[Vector, int]:
        self._latest, tolerance = None, self._model.case.solver.tolerance
        root = self._solver.solve(
            self._problem(guess.position), self.orbit(guess), tolerance, along
        )
        place = self.vector(root.orbit, root.position if along else guess.position)
        require_closed(collocation := self.collocation(place), root)
        for point in collocation.ends:
            point.require_well_posed()
        return place, root.iterations

    def correct(self, guess: Vector, tangent: Vector) -> tuple[Vector, int]:
        return self._solved(guess, self._along(guess.position, tangent))

    def settle(self, guess: Vector) -> tuple[Vector, int]:
        return self._solved(guess, None)

    def _tangent(self, place: Vector) -> Tangent:
        if not (self._latest and self._latest[0] is place):
            self._latest = place, self._solver.tangent(self.collocation(place))
        return self._latest[1]

    def direction(self, place: Vector, previous: Vector) -> Vector:
        along = self._along(place.position, previous)
        update, _ = self._solver.update(self._tangent(place), along, None, 1.0, LOCATED)
        return Vector(np.append(update.stages, update.numbers[0]), update.numbers[1])

    def spectrum(self, place: Vector) -> Spectrum:
        for count in _COUNTS:
            found = floquet(self._tangent(place), True, count, _RTOL)
            if (
                len(found.spectrum.decisive) < count
                or found.spectrum.decisive[-1].eigenvalue.real < 0
            ):
                break
        self._tails = found.tails / meshes.LENIENCY
        return found.spectrum

    def ending(self, last: Vector, new: Vector) -> str:
        if self.orbit(new).period > _LONGEST * self.first_period:
            return f"the period has grown {_LONGEST:g}-fold, as near an orbit of endless period"
        swings = [
            Vector(np.append((own := self.orbit(v)).fields - own.mean(), 0.0), 0.0)
            for v in (last, new)
        ]
        is_turned = self.dot(*swings) < -_RTOL * self.dot(swings[1], swings[1])
        return "the oscillation dies out, at another Hopf point" * is_turned
