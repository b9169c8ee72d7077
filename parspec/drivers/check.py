"""`check`: validate a case without solving it, and tell what it will cost."""

import numpy as np

from parspec.case.describe import describe
from parspec.case.schema import Case
from parspec.checks.cost import Network
from parspec.checks.factors import case_cost
from parspec.checks.features import unresolved_features
from parspec.checks.memory import (
    Workload,
    may_turn_to_newton,
    peak_needed,
    spare_memory,
    with_iteration,
)
from parspec.checks.planning import forecast_lines, plural, slab_lines
from parspec.checks.resources import require_indices
from parspec.drivers.rehearsal import footprint, sample_of
from parspec.linear.options import has_mumps
from parspec.model.initial import given_state
from parspec.model.model import Model
from parspec.parallel import machine
from parspec.parallel.runtime import MPI

#: The data of a larger grid are checked on this many nodes, so that a laptop can check any case.
_MOST_NODES = 300_000


def _memory(case: Case, ranks: int) -> float:
    found = footprint(case, ranks, steady := case.time is None)
    return peak_needed(case, ranks, Workload(steady, has_mumps=has_mumps(), footprint=found))


def _of_newton(case: Case, ranks: int) -> list[str]:
    if not may_turn_to_newton(case):
        return []
    needed = _memory(with_iteration(case, "newton"), ranks)
    return [f"  with Newton's method, for hard steps if there is room: {needed / 1e6:.0f} MB"]


def _of_factors(case: Case, ranks: int, limit: float) -> str:
    needed = case_cost(case, ranks, has_mumps()).bytes
    line = f"LU factors of the whole system: about {needed / 1e6:.0f} MB more on each rank"
    if case.solver.preconditioner == "lu":
        return line.replace(" more", "")
    if case.solver.preconditioner != "auto":
        return f'{line}, with solver.preconditioner = "lu"'
    if needed < spare_memory(case, ranks, limit):
        return f"{line}, should they turn out faster"
    return f"{line}, which is too much to be used here"


def check_case(case: Case, ranks: int, threads: int, network: Network) -> str:
    case.domain.require_planes(ranks)
    require_indices(case, ranks)
    limit, holder = machine.memory_limit(ranks)
    domain = case.domain
    memory, command = _memory(case, ranks), "run" if case.time else "steady"
    with np.errstate(all="ignore"), Model(sample_of(case, _MOST_NODES), MPI.COMM_SELF) as model:
        given_state(model, {})
        typical = dict(zip(case.scalar_names, model.scales.typical(), strict=True))
        unseen = unresolved_features(case, typical)

    each = f" of {threads} threads" * (threads > 1)
    lines = [
        *describe(case),
        "",
        f"On {plural(ranks, 'rank')}{each} (at most {domain.nodes[-1]}{' ranks' * bool(each)})",
        *(f"  {line}" for line in slab_lines(case, ranks)),
        f"  memory: about {memory / 1e6:.0f} MB on the largest rank, for 'parspec {command}'",
        *_of_newton(case, ranks),
        f"  {_of_factors(case, ranks, limit / ranks)}",
        *(f"  {line}" for line in forecast_lines(case, ranks, threads, network)),
        "",
        *(f"note: {remark}" for remark in case.remarks),
        *(f"warning: {note}" for note in (*case.notes, *unseen.values())),
    ]
    if ranks * memory > limit:
        lines.append(f"warning: that does not fit here, since {holder} {limit / 1e9:.3g} GB")
    return "\n".join([*lines, "The case is valid."])
