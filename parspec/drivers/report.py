"""How a result's numbers are told in the log."""

import math
from collections.abc import Mapping
from typing import Any

from parspec.diagnostics.errors import exact_errors
from parspec.drivers.prepare import Job
from parspec.drivers.results import unresolved_data
from parspec.model.model import Model
from parspec.physics.state import State
from parspec.stepping.errors import TimeErrors

#: An error of the time steps above this part of a field's variation gets a warning.
_LARGE = 0.05


def headline(job: Job, diagnostics: dict[str, float]) -> list[str]:
    """The case's own diagnostics and probes, or else the built-in ones that are not zero."""
    places = *job.model.case.output.probes, *(well.name for well in job.model.case.wells)
    probes = tuple(f"_{name}" for name in places)
    own = [*job.model.case.diagnostics, *(name for name in diagnostics if name.endswith(probes))]
    if job.model.case.diagnostics:
        return list(dict.fromkeys(own))
    return [name for name, value in diagnostics.items() if value and name != "spectral_tail"]


def can_estimate(job: Job) -> bool:
    """If not, the estimates of the errors become NaN."""
    if unseen := unresolved_data(job.model):
        names = (name for name in job.summary.outcome.diagnostics if name != "spectral_tail")
        job.summary.outcome.error_estimates = dict.fromkeys(names, math.nan)
        job.log.warn(
            f"there is no estimate of the error: the grid does not see {', '.join(unseen)} "
            "as it is, and a finer one might miss the same"
        )
    return not unseen


def tell_time_errors(job: Job, errors: TimeErrors) -> None:
    """Each step errs little, but a transient keeps the errors of all."""
    history, settings = errors.history, job.model.case.timing("a run")
    worst, field, time = history.worst
    if job.request.is_level:
        job.summary.entries["survey"]["time_error"] = worst
    if not worst:
        return
    i = max(range(errors.count), key=history.parts.__getitem__)
    job.summary.entries["time_errors"] = dict(zip(errors.names, history.errors, strict=True))
    earlier = f". At t = {time:.6g}, that of {errors.names[int(field)]} was {_percent(worst)}"
    job.log.say(
        f"time error: about {history.errors[i]:.1e} in {errors.names[i]} where it is largest, "
        f"which is {_percent(history.parts[i])} of its variation"
        + earlier
        * bool(worst > 2 * history.parts[i])
    )
    if worst > _LARGE and not job.request.is_level:
        cut = (_LARGE / 5 / min(worst, 1)) ** (1 / settings.order)
        mend = 'time.step = "auto"'
        if not settings.step:
            mend = f"time.tolerance = {settings.tolerance * cut ** (settings.order + 1):.0e}"
        mend += ' with time.scheme = "bdf2"' * (settings.order == 1)
        job.log.warn(
            f"the time steps are too long: at t = {time:.6g}, {errors.names[int(field)]} errs by "
            f"about {_percent(worst)} of its variation. Try {mend}, or --accuracy 1e-2"
        )


def _percent(part: float) -> str:
    return f"{100 * min(part, 1):.2g}%".replace("1e+02", "100")


def conclude(job: Job, model: Model, state: State) -> None:
    """Tell the last diagnostics, and with [exact] add the errors to the summary."""
    diagnostics = job.summary.outcome.diagnostics
    estimates = job.summary.outcome.error_estimates or {}
    for name in headline(job, diagnostics):
        error = f" +- {estimates[name]:.1e}" if estimates.get(name, -1) >= 0 else ""
        job.log.say(f"{name} = {diagnostics[name]:.10g}{error}")
    for axis, speed in (job.summary.outcome.wave_speed or {}).items():
        job.log.say(f"wave_speed.{axis} = {speed:.10g}")
    if model.case.exact:
        errors = job.summary.outcome.errors = exact_errors(model, state)
        job.log.say(
            "errors: " + ", ".join(f"{name} = {error:.4e}" for name, error in errors.items())
        )


def tell_iteration(job: Job, work: Mapping[str, Any]) -> None:
    """Says so if Newton's method has taken steps that another iteration was asked for."""
    asked, steps = job.model.case.solver.iteration, work["newton_steps"]
    if steps and asked in ("picard", "anderson"):
        job.log.say(
            f"note: Newton's method has solved {steps} of the steps, which solver.iteration = "
            f'"{asked}" cannot: they are stiff, or have a nonlinear amount'
        )
