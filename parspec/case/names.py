"""The names that formulas and results have for fields, and for what is derived from them."""

from collections.abc import Sequence

from parspec.arrays import AXES
from parspec.case.domain import Domain

#: What formulas call the size of the velocity, and on a face its outward part.
SPEED, NORMAL_SPEED = "speed", "u.n"
#: What the equations of the scalars call the value of `flow.source`, where that follows the fields.
FLUID_SOURCE = "flow.source"
#: In the formulas of outputs, this starts the name of a field.
FIELD = "@"
PSI = "psi"


def flux_variable(scalar: str) -> str:
    """In the formulas of outputs, for what diffuses in at each node of a wall."""
    return f"{FIELD}flux of {scalar}"


def motion_names(dimension: int) -> list[str]:
    """What a formula may know of the flow."""
    return [*velocity_names(dimension), SPEED]


def gradient_name(scalar: str, c: int) -> str:
    return f"d{AXES[c]}({scalar})"


def gradient_names(scalars: Sequence[str], dimension: int) -> dict[str, tuple[int, int]]:
    """What a formula may know of their gradients, each with its scalar's place and its axis."""
    return {
        gradient_name(own, c): (j, c) for j, own in enumerate(scalars) for c in range(dimension)
    }


def velocity_names(dimension: int) -> list[str]:
    return [f"u{axis}" for axis in AXES[:dimension]]


def field_names(scalars: list[str], dimension: int) -> list[str]:
    return [*scalars, "p", *velocity_names(dimension)]


def reading_names(scalars: list[str], places: list[str]) -> list[str]:
    """What a well's data may use of the probes and the wells, place by place."""
    return [f"{name}_{place}" for place in places for name in (*scalars, "p")]


def builtin_diagnostics(scalars: list[str], domain: Domain, probes: list[str]) -> list[str]:
    """The names of the built-in diagnostics, in the order of their columns."""
    return [
        *(f"flux_{name}_{wall}" for name in scalars for wall in domain.walls),
        *(f"mean_{name}" for name in scalars),
        "max_speed",
        "spectral_tail",
        *(f"{name}_{probe}" for probe in probes for name in field_names(scalars, domain.dimension)),
    ]
