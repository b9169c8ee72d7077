"""What automatic steps remember from one to the next."""

from dataclasses import dataclass, field


@dataclass
class ControlState:
    """Checkpoints keep it."""

    next_step: float = 0.0
    #: How fast the fields changed over the last step.
    last_speed: float = 0.0
    rejected: int = 0
    #: The step that the CFL number allowed at the latest state; 0 if it is not known.
    cfl_step: float = 0.0
    #: With inertia, the largest component of the velocity so far.
    top_speed: float = 0.0
    #: With storage: the least and the largest pressure so far, and the sum of its changes.
    pressures: list[float] = field(default_factory=list)
    #: The step with which a field may leave a state of rest, where no error can be measured.
    first_step: float = 0.0
    #: The largest speed of the latest state.
    last_flow: float = 0.0
    #: The rates at which `last_speed` and `last_flow` grew over the last step.
    growth: list[float] = field(default_factory=lambda: [0.0, 0.0])
    #: For each scalar, the sum of the estimated errors of all steps, as root mean squares.
    errors: list[float] = field(default_factory=list)
