"""Finds an orbit and its multipliers: a run for a guess, Newton's method, and a mesh that
suits it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.continuation.subject import Sample, Subject
from parspec.diagnostics.resolution import spectral_tail
from parspec.errors import SolverError
from parspec.linear_stability.resolvent import dynamic_unknowns
from parspec.linear_stability.spectrum import Freedom, deciding_spectrum
from parspec.model.initial import initial_state
from parspec.model.model import Model
from parspec.orbits import mesh as meshes
from parspec.orbits.collocation import Collocation
from parspec.orbits.floquet import Floquet, floquet
from parspec.orbits.forcing import repeats
from parspec.orbits.newton import OrbitSolver, Root
from parspec.orbits.orbit import Orbit
from parspec.orbits.recurrence import NEARLY, FreeRun, Guess, Settled, forced_guesses
from parspec.physics.state import State
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation, SteadyProblem
from parspec.steady_state.search import Report, find_steady

#: A run's guess is good to about this, and so a first mesh and a first solve need be no better.
_ROUGH = 3e-3
#: The mesh is renewed at most so often.
_ROUNDS = 8
#: An interval may be so many times as long as the rates ask, before the mesh is renewed for that.
_OVERLONG = 1.3
#: The multipliers are found to so many times the solver's tolerance.
_ABOVE_SOLVER = 10.0
#: A state repeats after a part of its period if it comes back within so many times the tolerance in
#: time. So many parts are tried.
_SAME, _PARTS = 5.0, 12
#: An interval below this part of the period joins the one before.
_SLIVER = 1e-3
#: An unstable orbit counts if the run has started on it, within so many turns, or has come so near.
_FIRST_TURNS, _ON_IT = 2.5, 2e-3
#: A swing or a gap below so many times the solver's tolerance is none.
_NOISE = 100.0
#: A steady state is left by this part of its scales, in steps in which its mode turns by the second
#: number. Those damp it by less than a thousandth of its frequency.
_PUSH, _PHASE = 0.02, 0.15


class Found(NamedTuple):
    orbit: Orbit
    floquet: Floquet
    #: Why the intervals may be too long, if they may.
    doubt: str = ""


def multiplier_tolerance(model: Model) -> float:
    return _ABOVE_SOLVER * model.case.solver.tolerance


def is_steady(collocation: Collocation) -> bool:
    return (
        collocation.size(collocation.swing)
        <= _NOISE * collocation.steady.model.case.solver.tolerance
    )


def own_tails(collocation: Collocation) -> Array:
    return collocation.tails(dynamic_unknowns(Linearisation(collocation.points[-1])))


def require_closed(collocation: Collocation, root: Root) -> None:
    """Newton's method has allowed for a slide, or for a change of a conserved amount."""
    point = collocation.points[-1]
    tolerance = _NOISE * point.model.case.solver.tolerance
    tolerance += meshes.tolerance_of(point.model.case) * collocation.size(collocation.swing)
    for neutral, gap in root.gaps:
        if neutral.freedom is Freedom.AMOUNT and abs(gap) > tolerance:
            raise NoOrbit(
                "there is no orbit: no face fixes the amount of a scalar or of the fluid, and "
                "its sources and fluxes do not sum to zero over a period, so it changes for ever"
            )
        if abs(gap) > tolerance + spectral_tail(point.model, point.state, False).size:
            raise NoOrbit(
                f"there is no orbit: the pattern repeats after a time of {root.orbit.period:.6g}, "
                "but has moved along a periodic axis by then, so the state is quasi-periodic"
            )


class NoOrbit(SolverError):
    """No other guess would help."""


class Orbits(Subject):
    noun, rate, rtol = "orbit", "Floquet exponent", 1e-8

    def __init__(self, count: int, model: Model) -> None:
        super().__init__(count)
        self.solver = OrbitSolver(model)
        #: It is given each state of a run and each iterate, from which a search could go on.
        self.keep: Callable[[State | Orbit], None] = lambda own: None
        #: While a search follows a forced orbit, that keeps the period which the case gives.
        self.may_shorten = True
        self.solver.keep = lambda orbit: self.keep(orbit)

    def point(self, problem: SteadyProblem, found: Any) -> Evaluation:
        return Collocation(problem, found.orbit).points[-1]

    def sample(
        self,
        problem: SteadyProblem,
        value: float,
        guess: Any,
        report: Report,
        is_close: bool = True,
    ) -> Sample:
        return self.sample_of(problem, value, self.find(problem, guess, report, is_close))

    def sample_of(self, problem: SteadyProblem, value: float, found: Found) -> Sample:
        is_motionless = all(end.is_motionless() for end in Collocation(problem, found.orbit).ends)
        return Sample(
            value, found, found.floquet.spectrum, "motionless" if is_motionless else "moving"
        )

    def find(self, problem: SteadyProblem, guess: Any, report: Report, is_close: bool) -> Found:
        """The guess may also be an `Orbit`, or the initial fields by name."""
        guess, period = (
            guess.orbit if isinstance(guess, Found) else guess,
            problem.model.case.analysis.period,
        )
        if isinstance(guess, Orbit):
            orbit = guess
            if (
                period and not self.may_shorten
            ):  # the data, and so the breaks, may have moved with a parameter
                mesh, breaks = meshes.first_mesh(problem)
                orbit = replace(
                    orbit if breaks == orbit.breaks else orbit.sampled(mesh),
                    period=period,
                    breaks=breaks,
                )
            try:
                return self.resolved(problem, orbit, report)
            except SolverError:
                guess = problem.system.unknowns.to_state(
                    guess.with_names(problem.system.unknowns.names).fields[-1, -1],
                    problem.model.new_state(),
                )
        fields = guess.named() if isinstance(guess, State) else guess
        if period:
            return self._forced(
                problem, forced_guesses(problem, fields, is_close, self.keep), report
            )
        return self._free(problem, fields, report)

    def _forced(self, problem: SteadyProblem, guesses: Iterator[Guess], report: Report) -> Found:
        for guess in guesses:
            if turns := guess.turns:
                report(
                    f"after {turns:g} of its periods, a run changes by {guess.misfit:.1g} in each"
                )
            try:
                return self._from_run(problem, guess, report)
            except NoOrbit:
                raise
            except SolverError as error:
                report(failure := str(error))
        raise SolverError(
            f"no orbit with the period {guess.period:g} was found: {failure}. A run of "
            f"{guess.turns:g} periods has not settled, so it may have a multiple of that period, "
            "or be quasi-periodic or chaotic"
        )

    def _free(self, problem: SteadyProblem, fields: dict[str, Array], report: Report) -> Found:
        """If the run comes to a steady state that is unstable, another starts from its mode."""
        start = problem.from_state(initial_state(problem.model, fields))
        run = FreeRun(problem, start.slowest_rate, self.keep)
        try:
            return self._by_run(problem, run, run.guesses(fields, math.inf), report)
        except Settled as error:
            try:
                point = find_steady(problem, run.latest, report, True)
                spectrum = deciding_spectrum(Linearisation(point))
            except SolverError:
                raise error from None
            rate, shape = spectrum.leading, spectrum.decisive[0].vector[: len(point.terms)]
            if rate.real <= spectrum.margin or not (size := point.relative_size(abs(shape))):
                raise Settled(f"{error}, whose leading growth rate is {rate.real:.3g}") from None
        report("the run has come to a steady state that is unstable, so it goes on from its mode")
        moved = point.state.scalars + _PUSH / size * (shape.real + shape.imag)
        fields = point.state.named() | dict(zip(problem.model.transport.names, moved, strict=True))
        return self._by_run(problem, run, run.guesses(fields, _PHASE / abs(rate)), report)

    def _by_run(
        self, problem: SteadyProblem, run: FreeRun, guesses: Iterator[Guess], report: Report
    ) -> Found:
        """A chaotic run passes near many unstable orbits, none of which is its state."""
        for guess in guesses:
            report(
                f"at t = {guess.turns * guess.period:.6g} the run repeats to {guess.misfit:.1g}, "
                f"after {guess.period:.6g}"
            )
            try:
                found = self._from_run(problem, guess, report)
            except NoOrbit:
                raise
            except SolverError as error:
                report(f"{error}, so the run goes on")
                continue
            spectrum = found.floquet.spectrum
            if (
                spectrum.leading.real <= spectrum.margin
                or guess.turns < _FIRST_TURNS
                or guess.misfit < _ON_IT
            ):
                return found
            report(
                f"the orbit of the period {found.orbit.period:.8g} is unstable, so the run goes on"
            )
            run.nearly = max(run.nearly * math.sqrt(_ON_IT / NEARLY), _ON_IT)
        raise AssertionError("the run ends in an error")

    def _from_run(self, problem: SteadyProblem, guess: Guess, report: Report) -> Found:
        mesh, breaks = meshes.first_mesh(problem)
        orbit = Orbit(guess.period, mesh, breaks, np.zeros(0), problem.system.unknowns.names)
        for _ in range(2):
            collocation = Collocation(problem, orbit.sampled(mesh, guess.at))
            if (tails := own_tails(collocation)).max() > _ROUGH and self.solver.is_free:
                mesh = meshes.adapted(collocation, tails, _ROUGH, 0.0)
        orbit = Collocation(problem, orbit.sampled(mesh, guess.at)).completed()
        orbit = self.solver.solve(problem, orbit, _ROUGH**2).orbit
        return self.resolved(problem, orbit, report, is_rough=True)

    def resolved(
        self, problem: SteadyProblem, orbit: Orbit, report: Report, is_rough: bool = False
    ) -> Found:
        """If it `is_rough`, it is near enough to a root to show which mesh it needs."""
        model, solver = problem.model, self.solver
        tolerance, of_modes = meshes.tolerance_of(model.case), np.zeros(1)
        for turn in range(_ROUNDS + 1):
            root = None if is_rough else solver.solve(problem, orbit, model.case.solver.tolerance)
            collocation = Collocation(problem, root.orbit if root else orbit)
            orbit, tails = collocation.orbit, own_tails(collocation)
            fewest, is_rough = meshes.needed_by_rates(collocation), False
            is_last = turn == _ROUNDS or len(orbit.fields) >= meshes.MOST + 2 * len(orbit.breaks)
            is_long = np.diff(orbit.mesh).max() * fewest > _OVERLONG
            if root and (is_last or not (tails.max() > tolerance or is_long)):
                require_closed(collocation, root)
                if self.may_shorten and not is_last and (short := least(collocation)):
                    report(f"the state repeats within {orbit.period:.8g}, after {short.period:.8g}")
                    orbit = short
                    continue
                report(
                    f"the orbit has the period {orbit.period:.10g}, on {len(orbit.fields)} "
                    "intervals"
                )
                own = floquet(
                    solver.tangent(collocation),
                    solver.is_free,
                    self.count,
                    multiplier_tolerance(model),
                )
                if is_last or own.tails.max() <= meshes.LENIENCY * tolerance:
                    for point in collocation.ends:
                        point.require_well_posed()
                    return Found(
                        orbit,
                        own,
                        "its period spans too many of its own time scales" * bool(is_long),
                    )
                of_modes = own.tails / meshes.LENIENCY
            orbit = orbit.sampled(
                meshes.adapted(collocation, np.maximum(tails, of_modes), tolerance, fewest)
            )
            of_modes = np.zeros(1)
        raise AssertionError("the last round returns")


def least(collocation: Collocation) -> Orbit | None:
    """One turn of an orbit that goes round several times."""
    orbit, problem = collocation.orbit, collocation.steady
    allowed = _SAME * meshes.tolerance_of(problem.model.case) * collocation.size(collocation.swing)

    def comes_back(parts: int) -> bool:
        later = orbit.sampled(orbit.mesh, lambda phase: orbit.at(phase + 1 / parts))
        return collocation.size(later.fields - orbit.fields) < allowed and repeats(
            problem, orbit.period / parts
        )

    if is_steady(collocation) or not (parts := next(filter(comes_back, range(_PARTS, 1, -1)), 0)):
        return None
    ends = orbit.mesh * parts
    mesh = np.append(ends[ends < 1 - _SLIVER], 1.0)
    short = orbit.sampled(mesh, lambda phase: orbit.at(phase / parts))
    breaks = [own * parts for own in orbit.breaks if own * parts in mesh[:-1]]
    return replace(short, period=orbit.period / parts, breaks=breaks)
