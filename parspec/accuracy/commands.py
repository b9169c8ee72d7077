"""The commands that take an accuracy. Each loads only what it needs."""

from collections.abc import Callable
from functools import partial
from typing import Any

from parspec.case.schema import Case
from parspec.case.variation import Variation
from parspec.drivers.request import Request
from parspec.errors import InputError
from parspec.parallel.deadlines import Stop


def _solved(
    command: str,
    solve: Callable[[Case, Request], Stop | None],
    case: Case,
    request: Request,
    accuracy: float | None,
    more: Any = None,
) -> Stop | None:
    if accuracy is None:
        return solve(case, request)
    from parspec.accuracy.search import to_accuracy

    return to_accuracy(command, solve, case, request, accuracy, more)


def run(
    case: Case, request: Request, steps: int | None, estimate_error: bool, accuracy: float | None
) -> Stop | None:
    from parspec.drivers.run import run_case

    if steps is not None and accuracy is not None:
        raise InputError("--accuracy needs whole runs, so leave out --steps. Use --wall-time")
    solve = partial(run_case, steps=steps, estimate_error=estimate_error and accuracy is None)
    return _solved("run", solve, case, request, accuracy)


def steady(
    case: Case, request: Request, estimate_error: bool, accuracy: float | None
) -> Stop | None:
    from parspec.drivers.steady import require_steady, steady_case

    require_steady(case)
    solve = partial(steady_case, estimate_error=estimate_error and accuracy is None)
    return _solved("steady", solve, case, request, accuracy)


def stability(
    case: Case,
    request: Request,
    critical: str | None,
    count: int,
    vary: Variation | None,
    accuracy: float | None,
) -> Stop | None:
    from parspec.drivers.stability import stability_case

    solve = partial(stability_case, critical=critical, count=count, vary=vary)
    return _solved("stability", solve, case, request, accuracy, repr((critical, count, vary)))
