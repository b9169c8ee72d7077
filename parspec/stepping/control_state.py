"""What automatic steps remember from one to the next."""

from dataclasses import dataclass


@dataclass
class ControlState:
    """Checkpoints keep it."""

    next_step: float = 0.0
    rejected: int = 0
    #: The step that the CFL number allowed at the latest state; 0 if it is not known.
    cfl_step: float = 0.0
    #: The step with which a field may leave a state of rest, where no error can be measured.
    first_step: float = 0.0
    #: The step that a weak disturbance allows; 0 if there is none.
    following_step: float = 0.0
    #: The largest speed of the latest state.
    last_flow: float = 0.0
    #: While the flow is slow, the speed that the force could drive; and else 0.
    driven_speed: float = 0.0
    #: The step that would have served at the latest jump in the data; 0 before the first.
    restart_step: float = 0.0
