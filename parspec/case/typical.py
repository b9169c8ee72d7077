"""Values that stand for the flow before there is one, wherever only the size of a term matters."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from parspec.arrays import AXES, INDICES, Value
from parspec.case.domain import Domain
from parspec.case.names import gradient_names, motion_names
from parspec.case.schema import Case
from parspec.errors import tentatively
from parspec.formulas.expression import ZERO, Formula, number

#: A speed, or a slope, that is special to no case. At rest, a power law has no finite drag.
_SOME = 0.618
#: Points along each axis at which a formula is tried.
_SAMPLES = 5
#: A river's level is looked for within this of 0, by so many halvings.
_FAR, _HALVINGS = 1e20, 120


def sample_points(domain: Domain) -> dict[str, Value]:
    point: dict[str, Value] = {"t": 0.0}
    for a, (low, high) in enumerate(domain.bounds):
        indices = np.arange(_SAMPLES).reshape(-1, *[1] * a)
        point[AXES[a]], point[INDICES[a]] = (
            low + (high - low) * (indices + _SOME) / _SAMPLES,
            indices,
        )
    return point


def _middle(formulas: Iterable[Formula], point: Mapping[str, Value]) -> float:
    """Rounded, so that all ranks have the same. It is 0 if no value is finite."""
    values = [np.zeros(0)]
    for formula in formulas:
        with tentatively():  # a Python function need not work anywhere but at the nodes
            values.append(np.ravel(formula(point)))
    finite = np.extract(np.isfinite(found := np.concatenate(values)), found)
    return float(f"{np.median(finite):.6g}") if finite.size else 0.0


def _at_start(case: Case) -> dict[str, Value]:
    point = sample_points(case.domain)
    return point | {scalar.name: _middle([scalar.initial], point) for scalar in case.scalars}


def _level(rate: Formula, point: Mapping[str, Value]) -> float:
    """Above which a river or a drain takes fluid away, or NaN."""
    low, high = np.array(-_FAR), np.array(_FAR)
    with tentatively():
        for _ in range(_HALVINGS):
            takes = np.less(rate({**point, "p": (middle := (low + high) / 2)}), 0)
            low, high = np.where(takes, low, middle), np.where(takes, middle, high)
    levels = np.extract((low > -_FAR) & (high < _FAR), low)
    return float(np.median(levels)) if levels.size else np.nan


def typical_flow(case: Case) -> dict[str, float]:
    """For all that a coefficient may use besides position, time and the scalars."""
    dimension, flow = case.domain.dimension, case.flow
    given = [own.datum for own in flow.boundary.values() if own.kind != "u_normal"]
    pressures = [*given, *filter(None, [flow.initial_pressure])]
    found = dict.fromkeys(
        [*motion_names(dimension), *gradient_names(case.scalar_names, dimension)], _SOME
    )
    point = _at_start(case) | found | {"p": 0.0}
    if not pressures and "p" in flow.mobility.get((0, 0), ZERO).variables:
        rates = [flow.source, *(own.rate for own in flow.sources)]
        rates += [-own.datum for own in flow.boundary.values()]
        pressures = [number(_level(own, point)) for own in rates if "p" in own.variables]
    return found | {"p": _middle(pressures, point)}


def wettest(case: Case, formula: Formula) -> float:
    """Its largest value within the range of the pressure's data, or else beyond. It may be 0."""
    flow, point = case.flow, _at_start(case) | typical_flow(case)
    given = [own.datum for own in flow.boundary.values() if own.kind != "u_normal"]
    pressures = [point["p"]]
    for own in (*given, *filter(None, [flow.initial_pressure])):
        with tentatively():
            pressures += [np.nanmin(own(point)), np.nanmax(own(point))]
    low, high = min(pressures), max(pressures)
    beyond = ([high + sign * 10.0**power] for power in range(8) for sign in (1, -1))
    for tried in (np.linspace(low, high, 2 * _SAMPLES - 1).tolist(), *beyond):
        with tentatively():
            values = np.concatenate([np.ravel(formula(point | {"p": p})) for p in tried])
            if (largest := values[np.isfinite(values)].max(initial=0)) > 0:
                return float(f"{largest:.6g}")
    return 0.0


def with_typical_viscosity(case: Case) -> Case:
    """That of the initial fields, if it varies."""
    if not case.flow.varying_viscosity:
        return case
    typical = _middle([case.flow.varying_viscosity], _at_start(case) | typical_flow(case))
    return replace(case, flow=replace(case.flow, viscosity=typical if typical > 0 else 1.0))
