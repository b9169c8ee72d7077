"""What the summary says of the state that a command has reached."""

from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass
class Outcome:
    """docs/output.md describes each. What is None does not apply, and is left out."""

    time: float = 0.0
    steps: int = 0
    diagnostics: dict[str, float] = field(default_factory=dict)
    started_from: str | None = None
    errors: dict[str, float] | None = None
    error_estimates: dict[str, float] | None = None
    motionless: bool | None = None
    eigenvalues: list[list[float]] | None = None
    stable: bool | None = None
    verdict: str | None = None
    reason: str | None = None
    critical: dict[str, Any] | None = None
    parameter: str | None = None
    special_points: list[dict[str, Any]] | None = None

    def entries(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}
