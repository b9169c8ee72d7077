"""How a result's numbers are told in the log."""

import math
from collections.abc import Mapping
from typing import Any

from parspec.diagnostics.errors import exact_errors
from parspec.drivers.prepare import Job
from parspec.drivers.results import unresolved_data
from parspec.model.model import Model
from parspec.physics.state import State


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


def tell_time_errors(job: Job, errors: dict[str, float]) -> None:
    """Each step meets the tolerance, but a transient keeps the errors of all."""
    if name := max(errors, key=errors.__getitem__, default=None):
        is_first_order = job.model.case.timing("a run").order == 1
        job.log.say(
            f"time error: the steps' errors add up to {100 * errors[name]:.2g}% of the range of "
            f"{name}, in the mean over the box. Local values and fluxes may be off by much more, "
            "which --estimate-error tells"
            + '. For a transient, time.scheme = "bdf2" is far more accurate'
            * is_first_order
        )


def conclude(job: Job, model: Model, state: State) -> None:
    """Tell the last diagnostics, and with [exact] add the errors to the summary."""
    diagnostics = job.summary.outcome.diagnostics
    estimates = job.summary.outcome.error_estimates or {}
    for name in headline(job, diagnostics):
        error = f" +- {estimates[name]:.1e}" if estimates.get(name, -1) >= 0 else ""
        job.log.say(f"{name} = {diagnostics[name]:.10g}{error}")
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
