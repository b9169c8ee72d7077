"""`orbit`: a periodic state and its Floquet multipliers, or a parameter's value at their onset."""

import cmath
import time
from contextlib import closing
from dataclasses import replace
from typing import Any

from parspec.case.schema import Case
from parspec.case.variation import Variation
from parspec.checks.memory import ORBIT
from parspec.continuation.family import Family
from parspec.continuation.neutral_curve import NeutralCurve
from parspec.continuation.onset import OnsetSearch
from parspec.continuation.subject import Sample
from parspec.drivers.keeper import Keeper
from parspec.drivers.neutral import follow_onset, require_onset, require_same_onset
from parspec.drivers.periods import Period
from parspec.drivers.prepare import Job, prepared
from parspec.drivers.report import headline
from parspec.drivers.request import Request
from parspec.drivers.results import finish, take_over, warn_of_data
from parspec.drivers.stability import tell_verdict
from parspec.drivers.steady import keep_search, require_memory, starting_state
from parspec.errors import InputError
from parspec.linear_stability.verdict import Verdict, judge
from parspec.observers.registry import Observers
from parspec.orbits.collocation import Collocation
from parspec.orbits.forcing import require_period
from parspec.orbits.mesh import halved, tolerance_of
from parspec.orbits.orbit import Orbit
from parspec.orbits.search import Found, Orbits, is_steady
from parspec.orbits.storing import orbit_of, record_of, states_of
from parspec.parallel import signals
from parspec.parallel.collective import agreed
from parspec.parallel.deadlines import Stop
from parspec.parallel.progress import Interrupted
from parspec.parallel.runtime import stage
from parspec.physics.state import State
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import SteadyProblem

#: The most seconds between two checkpoints, unless the case asks for fewer.
_BETWEEN_CHECKPOINTS = 60.0
#: The search for an onset needs no more multipliers than this.
_FOR_ONSETS = 2


def orbit_case(
    case: Case, request: Request, critical: str | None, count: int, vary: Variation | None
) -> Stop | None:
    """Returns why it stopped early, if it did."""
    _require_orbit(case)
    require_onset(case, critical, count, vary)
    workload = ORBIT._replace(problems=1 + 2 * bool(critical) + 2 * bool(vary))
    with (
        signals.catching(),
        prepared("orbit", case, request, workload) as job,
        stage("parspec orbit"),
    ):
        asked = require_same_onset(job, critical, vary)
        problem, start = starting_state(job)
        require_period(problem)
        observers = take_over(job)
        job.summary.outcome.modes = "axisymmetric" if case.domain.axisymmetric else None
        with (keeper := Keeper(job, observers)).stopping():
            keeper.progress["asked"] = asked
            from_case = keeper.progress.setdefault("from_case", not request.start_from)
            orbits = Orbits(min(count, _FOR_ONSETS) if critical else count, job.model)
            orbits.may_shorten = not (critical and case.analysis.period)
            if not critical:
                found = _first_orbit(job, keeper, orbits, problem, start)
                verdict = _save(job, observers, orbits, problem, found, True)
                is_still = job.summary.outcome.orbit and job.summary.outcome.orbit["steady"]
                tell_verdict(job, "steady state" if is_still else "orbit", *verdict)
            elif not vary:
                found = _first_orbit(job, keeper, orbits, problem, start)
                first = orbits.sample_of(problem, case.parameters[critical], found)
                with closing(
                    Family(job.model, critical, start.scalars, from_case, problem.solvers)
                ) as family:
                    onset = OnsetSearch(family, first, orbits, job.log.say).run()
                    orbits.count = count
                    _save_onset(job, observers, orbits, family.at(onset.value), critical, onset, {})
            else:
                with closing(
                    Family(job.model, vary.name, start.scalars, from_case, problem.solvers)
                ) as along:
                    curve = NeutralCurve(along, critical, orbits, start, job.log.record)
                    least = follow_onset(job, keeper, curve, critical, vary, _cells)
                    with curve.problem_at(least) as own:
                        orbits.count = count
                        _save_onset(
                            job,
                            observers,
                            orbits,
                            own,
                            critical,
                            curve.sample(least),
                            {vary.name: least},
                        )
            finish(job, observers)
        return keeper.stop


def _require_orbit(case: Case) -> None:
    require_memory(case)
    analysis = case.analysis
    if analysis.wavenumber or analysis.at is not None or analysis.is_travelling:
        raise InputError(
            "an orbit takes no wavenumber, at or travelling: remove them from [analysis]"
        )
    if case.unsteady_keys and not analysis.period:
        raise InputError(
            f"{', '.join(case.unsteady_keys)} depends on time (t), so give the period of the "
            "data, as in --period 2*pi/omega"
        )


def _first_orbit(
    job: Job, keeper: Keeper, orbits: Orbits, problem: SteadyProblem, start: State
) -> Found:
    """A checkpoint has the latest state of the run, or the latest iterate."""
    guess: list[State | Orbit] = [start]
    if job.checkpoint:
        job.log.say(f"resuming from {job.checkpoint.path}")
        if "orbit" in keeper.progress:
            guess[0] = orbit_of(problem, job.checkpoint.states, keeper.progress["orbit"])
    interval, saved = (
        min(job.model.case.output.checkpoint_every, _BETWEEN_CHECKPOINTS),
        [time.monotonic()],
    )

    def save() -> None:
        keeper.progress.pop("orbit", None)
        if isinstance(latest := guess[0], Orbit):
            keeper.progress["orbit"] = record_of(latest)
        keep_search(
            keeper,
            problem,
            states_of(problem, latest) if isinstance(latest, Orbit) else [latest],
            True,
        )
        saved[0] = time.monotonic()

    def note(latest: State | Orbit) -> None:
        guess[0] = (
            latest if isinstance(latest, Orbit) else replace(latest, fields=latest.fields.copy())
        )
        if agreed(job.model.comm, time.monotonic() > saved[0] + interval):
            save()
        if isinstance(latest, Orbit):
            keeper.stop_if_due()

    first: Any = guess[0] if job.checkpoint or job.request.start_from else {}
    orbits.keep = note
    try:
        found = orbits.find(problem, first, job.log.say, bool(job.request.start_from))
        guess[0] = found.orbit
    except Interrupted:
        save()
        raise
    finally:
        orbits.keep = lambda latest: None
    save()
    return found


def _cells(problem: SteadyProblem, sample: Sample) -> dict[str, Any]:
    """For a row of the table of onsets."""
    orbit = sample.found.orbit
    multiplier = cmath.exp(sample.spectrum.leading * orbit.period)
    return {"orbit.period": orbit.period, "orbit.multiplier": multiplier.real} | Period(
        Collocation(problem, orbit)
    ).means


def _save(
    job: Job,
    observers: Observers,
    orbits: Orbits,
    problem: SteadyProblem,
    found: Found,
    with_rows: bool,
) -> tuple[Verdict, str]:
    """The orbit on intervals that are half as long. The change is a bound on its error in time."""
    model, outcome, own = problem.model, job.summary.outcome, found.floquet
    if model is not job.model:
        warn_of_data(model, job.log)
    coarse = Period(Collocation(problem, found.orbit)).means
    verdict, warning = judge(
        Linearisation(orbits.point(problem, found)),
        own.spectrum._replace(doubt=found.doubt or own.spectrum.doubt),
    )
    orbit = orbits.solver.solve(problem, halved(found.orbit), tolerance_of(model.case)).orbit
    (period := Period(collocation := Collocation(problem, orbit))).save(job, observers, with_rows)
    errors = {
        name: abs(value - coarse[name])
        for name, value in period.means.items()
        if name != "spectral_tail"
    }
    errors |= {
        "orbit.period": abs(orbit.period - found.orbit.period),
        "orbit.multipliers": own.error,
    }
    job.summary.entries["time_errors"], ranges = errors, period.ranges()
    outcome.time, outcome.steps = orbit.period, len(collocation.points)
    outcome.orbit = {
        "period": orbit.period,
        "multipliers": [[value.real, value.imag] for value in own.multipliers],
        "ranges": ranges,
        "steady": is_steady(collocation),
    }
    if outcome.orbit["steady"]:
        job.log.warn(
            f"the state is steady, and no orbit. Its multipliers are for a time of {orbit.period:g}"
        )
    job.log.say(f"{'multiplier':>36} {'size':>14}")
    for value, mode in zip(own.multipliers, own.spectrum.modes, strict=True):
        freedom = f"  ({mode.freedom.value})" if mode.freedom else ""
        job.log.say(f"{value.real:18.9f} {value.imag:+16.9f}i {abs(value):14.9f}{freedom}")
    job.log.say(
        f"period = {orbit.period:.10g}; its error in time is below {errors['orbit.period']:.1e}, "
        f"and that of the multipliers {own.error:.1e}"
    )
    for name in headline(job, period.means):
        (low, high), mean = ranges[name], period.means[name]
        job.log.say(
            f"{name} = {mean:.10g} in the mean, from {low:.7g} to {high:.7g}; its error in time "
            f"is below {errors[name]:.1e}"
        )
        if errors[name] > 10 * tolerance_of(model.case) * max(
            high - low, abs(mean), 1e-6 * max(map(abs, period.means.values()))
        ):
            job.log.warn(
                f"the intervals are too long for {name}, whose mean errs by up to "
                f"{errors[name]:.1g}. Lower time.tolerance",
                topic=Period,
            )
    return verdict, warning


def _save_onset(
    job: Job,
    observers: Observers,
    orbits: Orbits,
    problem: SteadyProblem,
    name: str,
    onset: Sample,
    at: dict[str, float],
) -> None:
    orbits.may_shorten = True
    found = orbits.resolved(problem, onset.found.orbit, job.log.record)
    spectrum, outcome = found.floquet.spectrum, job.summary.outcome
    if warning := _save(job, observers, orbits, problem, found, not at)[1]:
        job.log.warn(f"at the onset: {warning}")
    multiplier, frequency = (
        cmath.exp(spectrum.leading * found.orbit.period),
        spectrum.frequency(spectrum.leading),
    )
    is_real = not spectrum.frequency(complex(0, abs(multiplier.imag) / found.orbit.period))
    kind = "quasi-periodic" if not is_real else "harmonic" if multiplier.real > 0 else "subharmonic"
    outcome.critical = {
        "parameter": name,
        "value": onset.value,
        "angular_frequency": frequency,
        "multiplier": [multiplier.real, multiplier.imag * (not is_real)],
        "kind": kind,
    } | ({"at": at} if at else {})
    place = "".join(f", least at {other} = {value:.7g}" for other, value in at.items())
    job.log.say(f"onset at {name} = {onset.value:.10g}{place}: {kind}")
