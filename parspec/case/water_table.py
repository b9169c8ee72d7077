"""Lets a mobility, a stored amount and a scalar's share of the water fall to 0.

Each keeps a trace of its typical size. So the equations have one solution in dry rock too, where
the pressure and the scalars continue those beside it.
"""

from dataclasses import replace

import numpy as np

from parspec.case.schema import Case, Scalar, Tensor
from parspec.case.typical import wettest
from parspec.formulas.expression import ZERO, Formula, call, number, substituted
from parspec.formulas.matrices import inverse

#: That part. It is far below any accuracy that is asked of a front, and far above rounding.
TRACE = 1e-9
#: As a part of the pressure's size, the step of the difference that gives a typical storage.
_STEP = 1e-4


def inverted(tensor: Tensor, dimension: int) -> Tensor:
    """Entries that were the same object still are."""
    if len(tensor) == dimension:
        known = {own: 1 / own for own in tensor.values()}
        return {place: known[own] for place, own in tensor.items()}
    axes = range(dimension)
    rows = inverse([[tensor.get((min(a, b), max(a, b)), ZERO) for b in axes] for a in axes])
    return {(a, b): rows[a][b] for a in axes for b in axes[a:] if not rows[a][b].is_zero}


def _with_trace(case: Case, formula: Formula) -> Formula:
    if "p" not in formula.variables:
        return formula
    return call("max", np.maximum, formula, ZERO) + TRACE * (wettest(case, formula) or 1.0)


def _of_tensor(case: Case, tensor: Tensor) -> Tensor:
    known = {own: _with_trace(case, own) for (a, b), own in tensor.items() if a == b}
    return {(a, b): known[own] if a == b else own for (a, b), own in tensor.items()}


def _of_scalar(case: Case, scalar: Scalar) -> Scalar:
    own = {scalar.name: _with_trace(case, scalar.diffusion[scalar.name])}
    return replace(
        scalar,
        capacity=_with_trace(case, scalar.capacity),
        diffusion=scalar.diffusion | own,
        tensor=_of_tensor(case, scalar.tensor),
    )


def with_traces(case: Case, problems: list[str]) -> Case:
    flow = case.flow
    if flow.stored:
        size = call("abs", np.abs, p := Formula("p")) + 1.0
        later = substituted(flow.stored, lambda n: p + _STEP * size if n == "p" else Formula(n))
        if not (slope := wettest(case, (later - flow.stored) / (_STEP * size))):
            problems.append('flow.stored: must grow with p, as in "0.2*p"')
        flow = replace(flow, storage=number(slope))
    if flow.has_water_table:
        if not (typical := wettest(case, flow.mobility[0, 0])):
            problems.append("flow.mobility: must be above 0 for some p")
        mobility = _of_tensor(case, flow.mobility)
        alpha = inverted(mobility, case.domain.dimension)
        flow = replace(flow, mobility=mobility, alpha=alpha, typical_mobility=typical)
    if flow is case.flow:
        return case
    return replace(case, flow=flow, scalars=tuple(_of_scalar(case, own) for own in case.scalars))
