"""How a result's numbers are told in the log."""

import math

from parspec.analysis.diagnostics import exact_errors
from parspec.drivers.session import Session
from parspec.physics.model import Model
from parspec.physics.state import State


def headline(session: Session, diagnostics: dict[str, float]) -> list[str]:
    """The case's own diagnostics and probes, or else the built-in ones that are not zero."""
    places = *session.case.output.probes, *(well.name for well in session.case.wells)
    probes = tuple(f"_{name}" for name in places)
    own = [*session.case.diagnostics, *(name for name in diagnostics if name.endswith(probes))]
    if session.case.diagnostics:
        return list(dict.fromkeys(own))
    return [name for name, value in diagnostics.items() if value and name != "spectral_tail"]


def can_estimate(session: Session) -> bool:
    """If not, the estimates of the errors become NaN."""
    if session.unseen:
        names = (name for name in session.reached.diagnostics if name != "spectral_tail")
        session.reached.error_estimates = dict.fromkeys(names, math.nan)
        session.log.warn(
            f"there is no estimate of the error: the grid does not see {', '.join(session.unseen)} "
            "as it is, and a finer one might miss the same"
        )
    return not session.unseen


def conclude(session: Session, model: Model, state: State) -> None:
    """Tell the last diagnostics, and with [exact] add the errors to the summary."""
    diagnostics = session.reached.diagnostics
    estimates = session.reached.error_estimates or {}
    for name in headline(session, diagnostics):
        error = f" +- {estimates[name]:.1e}" if estimates.get(name, -1) >= 0 else ""
        session.log.say(f"{name} = {diagnostics[name]:.10g}{error}")
    if model.case.exact:
        errors = session.reached.errors = exact_errors(model, state)
        session.log.say(
            "errors: " + ", ".join(f"{name} = {error:.4e}" for name, error in errors.items())
        )
