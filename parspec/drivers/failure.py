"""What happens when a step fails: a checkpoint, and a message that says what to try."""

import math
from typing import NoReturn

from parspec.diagnostics.resolution import COARSE
from parspec.drivers.prepare import Job
from parspec.errors import ParspecError, SolverError
from parspec.linear.krylov import KrylovFailure
from parspec.model.initial import check_data
from parspec.model.model import Model
from parspec.observers.checkpoints import Checkpoints
from parspec.physics.well_posedness import IllPosed
from parspec.stepping.stepper import Stepper


def fail(error: BaseException, job: Job, stepper: Stepper, checkpoints: Checkpoints) -> NoReturn:
    before = stepper.states[0]
    if isinstance(error, SolverError):
        where, cause = (
            f"step {before.step + 1}, from t = {before.time:.8g}",
            _cause(error, job.model, stepper),
        )
        raise SolverError(f"{where}, failed: {cause}. {_rescue(checkpoints)}") from None
    # Any other error of one rank among several ends them all, so they cannot write together.
    if isinstance(error, ParspecError) or job.model.comm.size == 1:
        job.log.say(_rescue(checkpoints))
    raise error


def _rescue(checkpoints: Checkpoints) -> str:
    try:
        path, time = checkpoints.rescue()
    except ParspecError as error:
        return f"No checkpoint could be saved: {error}"
    return (
        f"The last sound state, at t = {time:.8g}, is saved: --resume goes on from it with "
        f"another step or [solver], and --from {path} with any other change"
    )


def _cause(error: SolverError, model: Model, stepper: Stepper) -> str:
    """The data's fault if it is theirs, with what to try."""
    state, tips = stepper.states[0], []
    if math.isfinite(model.grid.integral(state.scalars)):
        try:  # a force that is not finite shows only in the velocity
            check_data(model, state.time, state.scalars)
        except IllPosed as fault:
            error = fault
    if stepper.settings.step:
        tips.append('a smaller time.step, or step = "auto"')
    if stepper.tail > COARSE:
        tips.append("a higher domain.degree, since the grid did not resolve the fields")
    if model.case.flow.stored:
        tips.append("shorter elements along a front into dry soil, or a wetter start")
    if stepper.settings.is_imex:
        tips.append('the implicit scheme "bdf2"')
    if isinstance(error, KrylovFailure):
        tips.append("another solver.preconditioner")
    formulas = "formulas that hold for all values that t and the scalars take"
    tips.insert(0 if isinstance(error, IllPosed) else len(tips), formulas)
    return f"{error}. Try {'; or '.join(tips)}"
