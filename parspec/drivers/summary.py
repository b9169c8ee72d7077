"""The text of summary.json."""

import json
import math
from dataclasses import asdict
from typing import Any

from parspec.case.schema import Case
from parspec.parallel.ledger import LEDGER
from parspec.parallel.runtime import versions
from parspec.physics.model import Tallies


def summary_text(
    case: Case, outcome: dict[str, Any], solver: dict[str, Any], tallies: Tallies
) -> str:
    seconds = LEDGER.seconds
    stepping = {f"{name}_s": seconds[name] for name in ("compute", "communication", "solves")}
    timing = {
        "setup_s": seconds["setup"],
        "stepping_s": sum(stepping.values()),
        "output_s": seconds["output"],
    }
    solves = {name: vars(tally) for name, tally in tallies.items() if tally.solves}
    summary = outcome | {
        "title": case.title,
        "solver": asdict(case.solver) | solver | solves,
        "timing": timing | stepping,
        "versions": versions(),
    }
    return json.dumps(_finite(summary), indent=2) + "\n"


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
