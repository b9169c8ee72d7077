"""Finds what a grid cannot see in a case's data: jumps off its edges, and features too narrow.

It looks at the formulas between the nodes, so it needs no solution, and only one process.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from parspec.analysis.occasions import telling_times, with_fields, with_values
from parspec.arrays import AXES, INSIDE, Array
from parspec.case import wells
from parspec.case.expression import Formula, minus
from parspec.case.jumps import NEAR_EDGE, Places, Point, least_places, on_its_face, places_of, sided
from parspec.case.schema import Case, Datum, Domain, Well
from parspec.grid.axes import make_axes
from parspec.grid.axis import Axis
from parspec.parallel.aborting import tentatively
from parspec.stepping.pulses import missed_pulses

#: A formula jumps if it changes by this part of its range across a place.
_LEAST_JUMP = 1e-6
#: A feature is too narrow if the grid's interpolant misses by this part of the formula's range.
_MOST_MISS = 0.1
#: A well drives the flow round it, and so must be resolved better.
_WELL_MISS = 0.03
#: A coefficient whose logarithm has a smaller range than this has no features that matter.
_LEAST_RANGE = 1e-3
#: Points along the axis that is examined, and by dimension along each of the others.
_ALONG, _ACROSS = 1500, {2: 65, 3: 17}
#: The functions whose features lie where an argument is least, and which argument that is.
_SHARP = {
    "exp": 0,
    "tanh": 0,
    "cosh": 0,
    "erf": 0,
    "erfc": 0,
    "atan": 0,
    "Div": 1,
    "abs": 0,
    "Pow": 0,
    "sqrt": 0,
}
_OUTPUT = "diagnostics."
_MOST_HINTS = 12
_MOST_LISTED = 6


def unseen_features(case: Case, typical: Mapping[str, float]) -> list[str]:
    """A warning for each key. `typical` has a value for each scalar that its formulas hold for."""
    warnings: dict[str, str] = {}
    for datum in (*case.formulas(), *_integrands(case)):
        if datum.key not in warnings and (warning := _about_datum(datum, case, typical)):
            warnings[datum.key] = warning
    for pulse in missed_pulses(case):
        warnings.setdefault(
            pulse.key,
            f"{pulse.key} has a pulse from t = {pulse.start:.6g} to {pulse.end:.6g} that is too "
            'short for time.step, so the result may be far off. Shorten it, or set it to "auto"',
        )
    return [*warnings.values(), *filter(None, (_about_well(w, case.domain) for w in case.wells))]


def _integrands(case: Case) -> Iterator[Datum]:
    for name, formula in case.diagnostics.items():
        for variable, (kind, integrand, face) in case.derived.items():
            if variable in formula.variables and kind in ("mean", "integral"):
                yield Datum(f"{_OUTPUT}{name}", integrand, face)


def _about_datum(datum: Datum, case: Case, typical: Mapping[str, float]) -> str:
    whole = on_its_face(datum, case.domain)
    end = case.time.end if case.time and not datum.key.endswith(".initial") else 0.0
    for formula in () if whole.variables.isdisjoint(AXES) else with_fields(whole, typical):
        for time in telling_times(formula, end):
            # A Python function need not work anywhere but at the nodes.
            with suppress(Exception), tentatively():
                now = with_values(formula, {"t": time})
                if warning := next(_examine(datum, formula, now, case, time), ""):
                    return warning
    return ""


def _about_well(well: Well, domain: Domain) -> str:
    for a, axis in enumerate(make_axes(domain)):
        name = AXES[a]
        own = wells.profile(well, domain, a)
        points = wells.samples(well, domain, a, 40)
        true, nodal = (np.zeros(len(at)) + own({name: at}) for at in (points, axis.nodes))
        miss = np.abs(axis.interpolation(points) @ nodal - true).max() / true.max()
        if miss > _WELL_MISS:
            mend = (
                "raise domain.degree"
                if axis.periodic
                else 'set edges = "auto" in [domain] or raise its degree'
            )
            return (
                f"wells.{well.name} is too narrow for the grid along {name}, which misses "
                f"{miss:.0%} of its Gaussian at {name} = {well.extent[a][0]:g}. Its rate is exact, "
                f"but the fields near it are not. Widen its radius, or {mend}"
            )
    return ""


def _examine(
    datum: Datum, formula: Formula, now: Formula, case: Case, time: float
) -> Iterator[str]:
    domain = case.domain
    fixed = [p for p in places_of(formula, domain.bounds) if p.is_flat]
    places = list(places_of(formula, domain.bounds, time)) if "t" in formula.variables else None
    everywhere = places if places is not None else list(places_of(formula, domain.bounds))
    across = _across(now, domain, everywhere)
    for found in sorted(everywhere, key=lambda found: not found.is_flat):
        missed = _missed(now, datum, domain, found, across)
        if len(missed[AXES[found.axis]]):
            flat = [
                _missed(now, datum, domain, p, across)[AXES[p.axis]]
                for p in fixed
                if p.axis == found.axis
            ]
            yield _about_jump(
                datum.key, domain, found, missed, np.unique(np.concatenate([[], *flat]))
            )
    if not (case.exact or datum.key.endswith(".where")):
        for a, axis in enumerate(make_axes(domain)):
            if AXES[a] in now.variables and (place := _narrow(now, datum, domain, a, axis, across)):
                # As in mean(x*C), an output need not be periodic.
                to_end = min(abs(place[0][AXES[a]] - end) for end in axis.bounds)
                is_wrap = axis.periodic and to_end < axis.length / axis.size
                if not (is_wrap and datum.key.startswith(_OUTPUT)):
                    yield _about_feature(datum.key, domain, a, *place)


def _values(formula: Formula, datum: Datum, axes: Mapping[str, Array]) -> Array:
    """On a tensor grid, indexed [z, y, x]."""
    point = {name: axes[name].reshape(-1, *[1] * a) for a, name in enumerate(AXES) if name in axes}
    point = {
        name: value.reshape((1,) * (len(axes) - value.ndim) + value.shape)
        for name, value in point.items()
    }
    point |= {
        inside: point[name] for name, inside in zip(AXES, INSIDE, strict=True) if name in point
    }
    values = np.broadcast_to(
        formula(point), np.broadcast_shapes(*(v.shape for v in point.values()))
    )
    return np.log(values) if datum.is_ratio and np.all(values > 0) else values


def _across(formula: Formula, domain: Domain, places: list[Places]) -> dict[str, Array]:
    """For each axis, coordinates that pass through every feature that the formula hints at."""
    bounds = dict(zip(AXES, domain.bounds, strict=False))
    count = _ACROSS[domain.dimension]
    points = {n: list(np.linspace(*ends, 2 * count + 1)[1::2]) for n, ends in bounds.items()}
    calls = [part for part in formula.parts() if part.function]
    sharp = [part.arguments[_SHARP[part.name]] for part in calls if part.name in _SHARP]
    sharp += [part for part in calls if part.name == "hypot"]
    sharp += [minus(*part.arguments) for part in calls if part.name in ("min", "max")]
    hints = [part for part in sharp if part.variables and _is_pointwise(part)]
    for argument in hints[:_MOST_HINTS]:
        own = {name: bounds[name] for name in sorted(argument.variables)}
        for place in least_places(lambda at: np.abs(argument(at)), own, 2):  # noqa: B023
            for name, value in place.items():
                points[name].append(value)
    for a, name in enumerate(bounds):
        flat = np.unique(
            np.concatenate(
                [bounds[name], *(p.points[name] for p in places if p.is_flat and p.axis == a)]
            )
        )
        points[name] += list((flat[1:] + flat[:-1])[:: 1 + len(flat) // (4 * count)] / 2)
    return {n: np.unique(points[n] if n in formula.variables else points[n][:1]) for n in bounds}


def _is_pointwise(formula: Formula) -> bool:
    """Measured fields and Python functions, whose names have spaces, need a tensor grid."""
    return not any(" " in part.name for part in formula.parts())


def _missed(formula: Formula, datum: Datum, domain: Domain, places: Places, across: Point) -> Point:
    """Those of the places at which the whole formula does jump, and no edge lies."""
    a, name = places.axis, AXES[places.axis]
    edges, points = np.array(domain.edges[a]), places.points[name]
    element = np.clip(np.searchsorted(edges, points) - 1, 0, len(edges) - 2)
    reach = NEAR_EDGE * np.diff(edges)[element] + 4 * np.spacing(np.abs(edges).max())
    is_off = np.minimum(points - edges[element], edges[element + 1] - points) > reach
    points, reach = points[is_off], reach[is_off]
    found = {other: values[is_off] for other, values in places.points.items()}
    if not len(points):
        return found
    everything = _values(formula, datum, across)
    if places.is_flat:
        sides = [
            _values(formula, datum, across | {name: points + sign * reach}) for sign in (1, -1)
        ]
        sides = [np.moveaxis(side, -1 - a, 0).reshape(len(points), -1) for side in sides]
    else:
        spots = [
            across | {n: values[i : i + 1] for n, values in found.items()}
            for i in range(len(points))
        ]
        sides = [
            np.array(
                [
                    _values(formula, datum, spot | {name: spot[name] + sign * step}).ravel()
                    for spot, step in zip(spots, reach, strict=True)
                ]
            )
            for sign in (1, -1)
        ]
    sizes = np.nan_to_num(np.abs(sides[0] - sides[1])).max(axis=1)
    is_jump = sizes > _LEAST_JUMP * np.ptp(np.nan_to_num(everything))
    return {other: values[is_jump] for other, values in found.items()}


def _narrow(
    formula: Formula, datum: Datum, domain: Domain, a: int, axis: Axis, across: Point
) -> tuple[dict[str, float], tuple[float, float]] | None:
    """Where the interpolant along an axis misses most, and the stretch that it misses."""
    name, (low, high) = AXES[a], axis.bounds
    count = min(_ALONG, _ALONG**2 // axis.size)  # a grid finer than that leaves only the hints
    fine = np.union1d(np.linspace(low, high, 2 * count + 1)[1::2], across[name])
    fine = fine[np.abs(np.subtract.outer(fine, axis.edges)).min(axis=1) > NEAR_EDGE * axis.length]
    true, nodal = (
        np.moveaxis(_values(sided(formula), datum, across | {name: points}), -1 - a, 0)
        for points in (fine, axis.inside(NEAR_EDGE))
    )
    # A hint may be the one point at which the formula is 0/0.
    is_defined = np.isfinite(true)
    true = np.where(is_defined, true, nodal.flat[0])
    spread = np.ptp(np.concatenate([true, nodal]))
    least = _LEAST_RANGE if datum.is_ratio else 1e-12 * np.abs(true).max()
    misses = np.abs(np.tensordot(axis.interpolation(fine), nodal - nodal[:1], 1) + nodal[:1] - true)
    misses *= is_defined
    if not (spread > least and misses.max() > _MOST_MISS * spread):
        return None
    along, *others = np.unravel_index(np.argmax(misses), misses.shape)
    names = [other for other in reversed(across) if other != name]
    place = {name: fine[along]} | {n: across[n][i] for n, i in zip(names, others, strict=True)}
    # The stretch reaches out to where the formula has come back to its level around the feature.
    line = {n: np.array([value]) for n, value in place.items()}
    reaches = axis.length * 0.5 ** np.arange(40, 0, -1)
    sides = [
        _values(
            formula, datum, line | {name: np.clip(place[name] + s * reaches, low, high)}
        ).ravel()
        for s in (1, -1)
    ]
    changes = np.maximum(*(np.abs(side - true[along][tuple(others)]) for side in sides))
    width = 3 * reaches[np.argmax(changes >= min(0.5 * misses.max(), changes.max()))]
    shown = {n: place[n] for n in sorted(place) if n in formula.variables}
    return shown, (max(place[name] - width, low), min(place[name] + width, high))


def _at(place: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in place.items())


def _about_jump(key: str, domain: Domain, found: Places, missed: Point, flat: Array) -> str:
    name = AXES[found.axis]
    place = _at({other: values[0] for other, values in missed.items()})
    blind = "so the result may be wrong by any amount, at any degree"
    if domain.periodic[found.axis] or not len(flat):
        kind = (
            f"along the periodic axis {name}, which can have no edges"
            if domain.periodic[found.axis]
            else "on a front that moves"
            if found.is_flat
            else "on a line that is not along the axes"
        )
        width = 2 * np.ptp(domain.bounds[found.axis]) / domain.nodes[found.axis]
        return (
            f"{key} jumps at {place}, {kind}. The grid sees it only at its nodes, {blind}. Smooth "
            f"it over a few nodes, as in (1 + tanh(distance/{width:.2g}))/2"
        )
    listed = ", ".join(f"{value:.10g}" for value in flat[:_MOST_LISTED])
    more = f" and {len(flat) - _MOST_LISTED} more places" * (len(flat) > _MOST_LISTED)
    if key.startswith(_OUTPUT):
        return (
            f"{key} jumps at {name} = {listed}{more}, where the grid has no edge, so its value may "
            f'be far off. "auto" does not follow the outputs: give in [domain] all the edges, with '
            f"{name} = [{listed}]"
        )
    return (
        f"{key} jumps at {name} = {listed}{more}, where the grid has no edge, {blind}. Add to "
        '[domain]: edges = "auto"' + f", or edges = {{ {name} = [{listed}] }}" * (not more)
    )


def _about_feature(
    key: str, domain: Domain, a: int, place: dict[str, float], stretch: tuple[float, float]
) -> str:
    name, degrees = AXES[a], list(domain.degrees)
    degrees[a] *= 2
    mend = f"Set in [domain]: degree = {degrees}, or more"
    inner = [f"{end:.6g}" for end in stretch if end not in domain.bounds[a]]
    if inner and not domain.periodic[a]:
        mend = f"Add to [domain]: edges = {{ {name} = [{', '.join(inner)}] }}, or raise the degree"
    return (
        f"{key} has a feature at {_at(place)} that is too narrow for the grid along {name}, so the "
        f"result may be far off. {mend}"
    )
