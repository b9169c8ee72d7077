"""Lets a mobility, a stored amount and a scalar's share of the water fall to 0.

Each keeps a trace of its typical size. So the equations have one solution in dry rock too, where
the pressure and the scalars continue those beside it.
"""

from dataclasses import replace

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Case, Flow, Scalar, Tensor
from parspec.case.typical import sample_points, typical_flow, wettest
from parspec.errors import tentatively
from parspec.formulas.expression import ZERO, Formula, Variables, call, number, substituted
from parspec.formulas.matrices import inverse

#: That part. It is far below any accuracy that is asked of a front, and far above rounding.
TRACE = 1e-9
#: As a part of the pressure's size, the step of the difference that gives a typical storage.
_STEP = 1e-4
#: A peak is looked for within so many times that size, at so many places and then by so many
#: halvings. A fall over the last step shows above rounding errors.
_FAR, _TRIES, _HALVINGS, _FINE_STEP = 1e6, 25, 80, 1e-6
_NEVER = 1e300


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


def _peak(stored: Formula, typical: float, point: Variables) -> Array:
    """The pressure beyond which the amount would fall, or one that is far away."""
    size = abs(typical) + 1

    def falls(pressure: Value) -> Array:
        later = pressure + _FINE_STEP * (size + abs(pressure))
        return np.less(stored({**point, "p": later}), stored({**point, "p": pressure}))

    low, high = np.array(typical - _FAR * size), np.array(far := typical + _FAR * size)
    for tried in typical + size * np.geomspace(_FAR, 1 / _FAR, _TRIES):
        high = np.where(falls(tried), tried, high)
    has_peak = (high < far) & ~falls(low)
    for _ in range(_HALVINGS if has_peak.any() else 0):
        is_beyond = falls(middle := (low + high) / 2)
        low, high = np.where(is_beyond, low, middle), np.where(is_beyond, middle, high)
    return np.where(has_peak, low, _NEVER)


def _full_beyond_its_peak(case: Case, stored: Formula) -> Flow:
    """A retention curve of abs(p) would fall again, and so would its mobility."""
    flow, typical, names = case.flow, typical_flow(case)["p"], sorted(stored.variables - {"p"})
    peaks = np.array(_NEVER)
    with tentatively():
        peaks = _peak(stored, typical, sample_points(case.domain))
    if peaks.min() == _NEVER:
        return flow

    def at(*place: Value) -> Array:
        return _peak(stored, typical, dict(zip(names, place, strict=True)))

    is_level = np.ptp(peaks) < _STEP * (abs(typical) + 1)
    peak = number(peaks.min()) if is_level else call("peak", at, *map(Formula, names))
    capped = call("min", np.minimum, Formula("p"), peak)
    known = {
        own: substituted(own, lambda name: capped if name == "p" else Formula(name))
        for own in (stored, *flow.mobility.values())
    }
    mobility = {place: known[own] for place, own in flow.mobility.items()}
    return replace(flow, stored=known[stored], mobility=mobility)


def with_traces(case: Case, problems: list[str]) -> Case:
    flow = _full_beyond_its_peak(case, case.flow.stored) if case.flow.stored else case.flow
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
