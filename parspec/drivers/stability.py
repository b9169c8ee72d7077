"""`stability`: the leading eigenvalues of the steady state, or a parameter's value at onset."""

import math
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from typing import Any

from parspec.arrays import Array
from parspec.case.names import PSI
from parspec.case.schema import Case
from parspec.case.variation import Variation
from parspec.checks.memory import Workload
from parspec.continuation.family import Family
from parspec.continuation.neutral_curve import NeutralCurve
from parspec.continuation.onset import OnsetSearch
from parspec.continuation.subject import Frozen, Sample, Subject
from parspec.drivers.keeper import Keeper
from parspec.drivers.neutral import follow_onset, require_onset, require_same_onset
from parspec.drivers.prepare import Job, prepared
from parspec.drivers.report import conclude
from parspec.drivers.request import Request
from parspec.drivers.results import finish, modes_covered, name_the_modes, take_over, warn_of_data
from parspec.drivers.steady import (
    first_steady_state,
    kept_on_a_stop,
    measure,
    require_memory,
    require_steady,
    save,
    starting_state,
)
from parspec.linear_stability.eigensolver import require_eigensolver
from parspec.linear_stability.modes import mode_fields, whole_modes
from parspec.linear_stability.spectrum import Spectrum, spectrum_of
from parspec.linear_stability.verdict import Verdict, judge
from parspec.observers.observer import Context
from parspec.observers.registry import Observers
from parspec.observers.survey import surveyed
from parspec.output import files
from parspec.output.checkpoints import sealed_rock
from parspec.output.xdmf import Index
from parspec.parallel import signals
from parspec.parallel.collective import on_root
from parspec.parallel.deadlines import Stop
from parspec.parallel.runtime import stage, writing_output
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation, SteadyProblem

#: A mode's flow below this part of what its scalars could drive is the eigensolver's error.
_STILL = 1e-7
_FROZEN = (
    "note: this is the frozen-profile approximation. The state of the run is held as it is, so a "
    "growth rate is sound only where it is fast beside the state's own change"
)


def stability_case(
    case: Case, request: Request, critical: str | None, count: int, vary: Variation | None
) -> Stop | None:
    """Returns why it stopped early, if it did."""
    if case.analysis.at is None:
        require_steady(case, with_modes=True)
    require_memory(case)
    require_onset(case, critical, count, vary)
    require_eigensolver()
    workload = Workload(
        steady=True, eigenvalues=count, problems=1 + 2 * bool(critical) + 2 * bool(vary)
    )
    with (
        signals.catching(),
        prepared("stability", case, request, workload) as job,
        stage("parspec stability"),
    ):
        asked = require_same_onset(job, critical, vary)
        problem, start = starting_state(job)
        subject = Subject(count)
        if case.analysis.at is not None:
            subject = Frozen(count, start.named() if request.start_from else {})
        observers = take_over(job)
        name_the_modes(job)
        if isinstance(subject, Frozen):
            job.log.say(_FROZEN)
        with (keeper := Keeper(job, observers)).stopping():
            keeper.progress["asked"] = asked
            from_case = keeper.progress.setdefault("from_case", not request.start_from)

            def family(name: str, scalars: Array) -> AbstractContextManager[Family]:
                return closing(Family(job.model, name, scalars, from_case, problem.solvers))

            if vary and critical:
                with family(vary.name, start.scalars) as along:
                    curve = NeutralCurve(along, critical, subject, start, job.log.record)
                    least = follow_onset(
                        job, keeper, curve, critical, vary, partial(_cells, subject)
                    )
                    with curve.problem_at(least) as own:
                        point = subject.point(own, (onset := curve.sample(least)).found)
                        _save_state(job, observers, point, 0, None)
                        _save_onset(
                            job, observers, critical, onset, point, count, {vary.name: least}
                        )
            else:
                if isinstance(subject, Frozen):
                    point = subject.point(
                        problem, found := subject.find(problem, start, job.log.say, False)
                    )
                else:
                    found = (
                        point := first_steady_state(job, observers, keeper, problem, start)
                    ).named
                with (
                    nullcontext() if isinstance(subject, Frozen) else kept_on_a_stop(keeper, point)
                ):
                    spectrum = _examine(job, observers, point, subject)
                    if critical:
                        first = Sample(
                            case.parameters[critical], found, spectrum, subject.kind_of(point)
                        )
                        with family(critical, point.state.scalars) as along:
                            onset = OnsetSearch(along, first, subject, job.log.say).run()
                            point = subject.point(along.at(onset.value), onset.found)
                            _save_state(job, observers, point, 1, {"point": 1})
                            _save_onset(job, observers, critical, onset, point, count)
            finish(job, observers)
        return keeper.stop


def _cells(subject: Subject, problem: SteadyProblem, sample: Sample) -> dict[str, float]:
    return measure(subject.point(problem, sample.found))[0]


def _examine(job: Job, observers: Observers, point: Evaluation, subject: Subject) -> Spectrum:
    _save_state(job, observers, point, 0, {"point": 0})
    conclude(job, point.model, point.state)
    linear = Linearisation.for_modes(point)
    spectrum = spectrum_of(linear, subject.count)
    _save_modes(observers.context, linear, spectrum, subject.count)
    tell_verdict(job, subject.noun, *judge(linear, spectrum))
    return spectrum


def tell_verdict(job: Job, noun: str, verdict: Verdict, warning: str) -> None:
    outcome, modes = job.summary.outcome, modes_covered(job.model.case)
    outcome.verdict, outcome.stable = verdict.value, verdict.is_stable
    if verdict is Verdict.UNDECIDED:
        outcome.reason = warning
        job.log.warn(f"the stability of the {noun} is undecided: {warning}")
    else:
        job.log.say(f"the {noun} is {outcome.verdict}" + f" to {modes}" * bool(modes))
        if warning:
            job.log.warn(warning)


def _save_state(
    job: Job, observers: Observers, point: Evaluation, number: int, columns: dict[str, Any] | None
) -> None:
    if point.model is not job.model:
        warn_of_data(point.model, job.log)
    if number >= observers.context.memory.get("snapshots", 0):  # or it was saved before a stop
        save(job, observers, point, number, columns)
    if job.summary.outcome.motionless:
        job.log.say(f"the {'steady' if point.state.is_steady else 'frozen'} state is motionless")
    if not point.state.is_steady:
        job.summary.outcome.time, job.summary.outcome.frozen = point.problem.time, True


def _save_onset(
    job: Job,
    observers: Observers,
    name: str,
    onset: Sample,
    point: Evaluation,
    count: int,
    at: dict[str, float] | None = None,
) -> None:
    linear, outcome = Linearisation.for_modes(point), job.summary.outcome
    _save_modes(observers.context, linear, onset.spectrum, count)
    if warning := judge(linear, onset.spectrum)[1]:
        job.log.warn(f"at the onset: {warning}")
    frequency = onset.spectrum.frequency(onset.spectrum.leading)
    outcome.stable = outcome.verdict = outcome.reason = None
    if point.model.case.analysis.wavenumber is not None:
        name_the_modes(job, point.model.case)
    outcome.critical = {
        "parameter": name,
        "value": onset.value,
        "angular_frequency": frequency,
    } | ({"at": at} if at else {})
    kind = "steady"
    if frequency:
        kind = (
            f"oscillatory, angular frequency {frequency:.8g} "
            f"({frequency / (2 * math.pi):.6g} cycles per unit time)"
        )
    place = "".join(f", least at {other} = {value:.7g}" for other, value in (at or {}).items())
    job.log.say(f"onset at {name} = {onset.value:.10g}{place}: {kind}")


def _save_modes(context: Context, linear: Linearisation, spectrum: Spectrum, count: int) -> None:
    modes = spectrum.modes
    if len(modes) < count:
        context.log.warn(
            f"only {len(modes)} eigenvalues converged: the next lie close together, or the "
            "grid has too few nodes"
        )
    modes, point = modes[:count], linear.point
    drive = linear.model.driven_speed(point.state, _STILL) / (
        point.scales.max(initial=0) or math.inf
    )
    context.summary.outcome.eigenvalues = [
        [mode.eigenvalue.real, mode.eigenvalue.imag] for mode in modes
    ]
    context.log.say(f"{'growth rate':>18} {'angular frequency':>18}")
    for number, (mode, whole) in enumerate(zip(modes, whole_modes(linear, modes), strict=True)):
        rate = mode.eigenvalue
        freedom = f"  ({mode.freedom.value})" if mode.freedom else ""
        context.log.say(f"{rate.real:18.9g} {rate.imag:18.9g}{freedom}")
        real, imaginary = mode_fields(linear, whole)
        if not number and (survey := context.summary.entries.get("survey")):
            pairs = zip(survey["latest"], surveyed(linear.model, real, True), strict=True)
            survey["latest"] = [(own + more).tolist() for own, more in pairs]
        more = {f"{name}_imag": field for name, field in imaginary.named().items()}
        attributes: dict[str, Any] = {"eigenvalue": [rate.real, rate.imag]}
        if linear.wavenumber:
            across, attributes["wavenumber"] = whole[-1], linear.wavenumber
            more["uz"], more["uz_imag"] = across.real.copy(), across.imag.copy()
        elif linear.model.case.has_psi:
            more[PSI], more[f"{PSI}_imag"] = map(linear.model.stream_function, (real, imaginary))
        is_still = linear.grid.largest(abs(real.velocity)) <= _STILL * drive
        with writing_output():
            context.writer.write(
                files.numbered_path(context.folder / files.MODES, number),
                linear.grid,
                real,
                more,
                sealed_rock(linear.model),
                attributes | {"motionless": int(is_still)},
            )

    def index() -> None:
        for view in files.numbered(context.folder / files.VIEWS / files.MODES):
            view.unlink()  # those of an earlier state, whose box may differ
        Index(context.folder, files.MODES, context.model.case.title).write()

    with writing_output():
        on_root(linear.grid.comm, index)
