"""Measures the memory of a command, by starting it on samples of its grid.

So whatever a feature allocates is counted, in NumPy and in PETSc, without a list of features.
"""

import itertools
import math
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from parspec.case.load import with_degrees
from parspec.case.schema import Case
from parspec.checks.memory import (
    Footprint,
    Workload,
    largest_slab,
    matrix_bytes,
    may_turn_to_newton,
    with_iteration,
)
from parspec.drivers.request import Request
from parspec.drivers.run import run_case
from parspec.drivers.steady import steady_case
from parspec.errors import ParspecError
from parspec.linear.options import has_mumps
from parspec.parallel import machine, signals
from parspec.parallel.runtime import MPI, start_petsc

#: The nodes of the grid that only loads what the case needs, and of the first that is measured.
_TINY, _FIRST = 400, 12_000
#: The libraries' buffers vary by a few MB, which is little beside a growth of so many bytes.
_TELLING = 40e6
#: By then every scheme has its whole history, and each solver has been used.
_STEPS = 4
#: The seconds for each sample. Slow solves have made their vectors long before they end.
_SECONDS = 5.0


def sample_of(case: Case, nodes: int) -> Case:
    """On about so many nodes at most. Elements go first, but no edge that the case asks for."""
    domain = case.domain
    shrink = min(1.0, nodes / math.prod(domain.nodes)) ** (1 / domain.dimension)
    inner, degrees = [], []
    stretches = domain.stretches or [(1,) * count for count in domain.elements]
    for edges, counts, degree in zip(domain.edges, stretches, domain.degrees, strict=True):
        ends, places = [0, *itertools.accumulate(counts)], set[int]()
        for low, high in itertools.pairwise(ends):
            kept = min(high - low, max(round((high - low) * shrink), 2))
            places |= set(np.linspace(low, high, kept + 1).round().astype(int))
        inner.append(tuple(edges[k] for k in sorted(places)[1:-1]))
        rest = min(1.0, shrink * ends[-1] / (len(places) - 1))
        degrees.append(max(2, round((degree + 1) * rest) - 1))
    return with_degrees(replace(case, domain=replace(domain, inner_edges=tuple(inner))), degrees)


def _peak(sample: Case, steady: bool, seconds: float) -> float:
    """A command that fails on this grid has still made its arrays."""
    with tempfile.TemporaryDirectory() as folder, suppress(ParspecError):
        request = Request(
            Path(folder),
            MPI.COMM_SELF,
            wall_time=seconds,
            quiet=True,
            warns=False,
            is_rehearsal=True,
        )
        if steady:
            steady_case(sample, request, False)
        else:
            run_case(sample, request, _STEPS)
    return machine.peak_memory()


def footprint(case: Case, ranks: int, steady: bool) -> Footprint | None:
    """Without the LU factors and Newton's method, to which `auto` turns only if there is room.

    None if the system cannot tell.
    """
    if not machine.forget_peak():
        return None
    if ranks > 1:
        start_petsc()
    case = with_iteration(case, "anderson") if may_turn_to_newton(case) and not steady else case
    case = replace(case, solver=replace(case.solver, may_factorise=False))
    tiny, wanted, most = sample_of(case, _TINY), _FIRST, largest_slab(case, ranks)
    with signals.catching():
        constant = _peak(tiny, steady, _SECONDS / 3)
        while most >= _FIRST and not signals.received():
            sample = sample_of(case, wanted)
            machine.forget_peak()
            growth = _peak(sample, steady, _SECONDS) - constant
            if growth < _TELLING and wanted < most:
                wanted = min(round(wanted * min(1.5 * _TELLING / max(growth, 1), 20)), most)
                continue
            machine.forget_peak()
            work = Workload(steady, has_mumps=has_mumps())
            growth -= matrix_bytes(sample, 1, work) - matrix_bytes(tiny, 1, work)
            added = largest_slab(sample, 1) - largest_slab(tiny, 1)
            return Footprint(constant, growth / added if min(growth, added) > 0 else None)
    return Footprint(constant, None)
