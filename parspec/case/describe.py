"""A case's equations in words, as they were understood."""

from collections.abc import Callable
from dataclasses import is_dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from parspec.arrays import AXES
from parspec.case.bending import Bent
from parspec.case.domain import Domain
from parspec.case.holes import Holes
from parspec.case.mapping import place_text
from parspec.case.schema import Case, Condition, Record, Source, Tangential, Tensor, Well
from parspec.case.terms import own_source
from parspec.formulas.expression import ZERO, Formula
from parspec.formulas.printing import formula_text

_ENDS = {True: "periodic", False: "with walls"}


def _listed(formulas: tuple[Formula, ...]) -> str:
    texts = [formula_text(formula) for formula in formulas]
    return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"


def _matrix(tensor: Tensor) -> str:
    axes = [a for a, b in tensor if a == b]
    if len(tensor) == len(axes):
        return _listed(tuple(tensor[a, a] for a in axes))
    rows = ([formula_text(tensor.get((min(a, b), max(a, b)), ZERO)) for b in axes] for a in axes)
    return f"[{', '.join('[' + ', '.join(row) + ']' for row in rows)}]"


def _well(well: Well) -> str:
    at = ", ".join(f"{low:g}" + f" to {high:g}" * bool(high > low) for low, high in well.extent)
    parts = [f"at ({at})", f"radius {well.radius:g}", f"rate {formula_text(well.rate)}"]
    parts += ["shared by permeability"] * (well.share != "even")
    if bore := well.bore:
        parts.append(f"bore {bore.radius:g} with skin {bore.skin:g} and storage {bore.storage:g}")
    return ", ".join([*parts, *_carried(well)])


def _source(source: Source) -> str:
    parts = [f"rate {formula_text(source.rate)}"]
    if place := source.place:
        listed = f"{sum(map(len, place.parts))} points"
        parts.append(
            f"{'along' if place.is_line else 'within'} "
            f"{place.file.account if place.file else listed}"
        )
    return ", ".join([*parts, *_carried(source)])


def _carried(own: Well | Source) -> list[str]:
    parts = [f"carries {name} = {formula_text(value)}" for name, value in own.carried.items()]
    return parts + [
        f"adds {formula_text(f)} of {name} a unit time" for name, f in own.added.items()
    ]


def _hole(holes: Holes, name: str, domain: Domain) -> str:
    if circle := holes.circles.get(name):
        return f"round, with the radius {circle.radius:g} about {place_text(circle.centre, AXES)}"
    cells = np.nonzero(holes.cells == 1 + holes.names.index(name))[::-1]
    return "within " + ", ".join(
        f"{axis} from {edges[own.min()]:g} to {edges[own.max() + 1]:g}"
        for axis, edges, own in zip(domain.coordinates, holes.edges, cells, strict=True)
    )


def _record(record: Record) -> str:
    parts = [", ".join(record.show), *filter(None, [record.place])]
    parts.append(f"every {record.every:g}" if record.every else "each step")
    if record.average_from is not None:
        parts.append(f"averaged from t = {record.average_from:g}")
    return "; ".join(parts)


def _condition(name: str, condition: Condition) -> str:
    datum = "exact" if condition.exact else formula_text(condition.datum)
    where = f" where {formula_text(condition.where)}, else no flux" if condition.where else ""
    rest = condition.rest and _condition(name, condition.rest)
    if condition.kind == "transfer" and not name:
        bed = f"{formula_text(condition.transfer, 6)}*(p - {formula_text(condition.datum, 6)})"
        return f"{rest} + {bed}" if rest else f"u.n = {bed}"
    return {
        "u_normal": f"u.n = {datum}",
        "p": f"p = {datum}{where.replace('no flux', rest or 'closed')}",
        "inflow": f"entering fluid carries {name} = {datum}",
        "value": f"{name} = {datum}{where}",
        "gradient": f"d{name}/dn = {datum}",
        "flux": f"influx of {name} = {datum}",
        "transfer": f"influx of {name} = {formula_text(condition.transfer, 6)}*({datum} - {name})",
    }[condition.kind]


def _elements(inner: tuple[float, ...], nodes: int) -> str:
    shown = ", ".join(f"{edge:g}" for edge in inner[:12]) + ", ..." * (len(inner) > 12)
    count = len(inner) + 1
    return f", {count} elements of degree {nodes // count - 1} that meet at {shown}" * bool(inner)


def _each_formula(part: Any, change: Callable[[Formula], Formula]) -> Any:
    """A part of a case with every formula in it changed. Those that were one stay one."""
    changed = cache(change)

    def walked(own: Any) -> Any:
        if isinstance(own, Formula):
            return changed(own)
        if is_dataclass(own) and not isinstance(own, type):
            return replace(own, **{name: walked(value) for name, value in vars(own).items()})
        if isinstance(own, dict):
            return {key: walked(value) for key, value in own.items()}
        return tuple(map(walked, own)) if type(own) is tuple else own

    return walked(part)


def describe(case: Case) -> list[str]:
    if own := case.domain.map:
        parts = _each_formula((case.flow, case.scalars), own.named)
        case = replace(case, flow=parts[0], scalars=parts[1])
    domain, flow = case.domain, case.flow
    lines = [case.title] if case.title else []

    def section(heading: str, entries: dict[str, Any]) -> None:
        if entries:
            lines.extend(["", heading, *(f"  {key}{text}" for key, text in entries.items())])

    section("Parameters", {name: f" = {value:.10g}" for name, value in case.parameters.items()})
    axes = zip(domain.coordinates, domain.edges, domain.nodes, domain.periodic, strict=False)
    section(
        "Domain",
        {
            name: f" from {edges[0]:g} to {edges[-1]:g}, {nodes} nodes, {_ENDS[periodic]}"
            + _elements(edges[1:-1], nodes)
            for name, edges, nodes, periodic in axes
        },
    )
    if given := own.base if isinstance(own, Bent) else own:
        for name, real in zip(AXES, given.components, strict=False):
            lines.append(f"  {name} = {formula_text(given.spelt_out(real))}")
    lines += ["  axisymmetric: x is the radius, and y runs along the axis"] * domain.axisymmetric
    if holes := domain.holes:
        section("Holes", {f"{name}: ": _hole(holes, name, domain) for name in holes.names})
    accounts = {name: own.file for name, own in case.fields.items() if own.file}
    section("Fields", {f"{n}: ": f"{own.path}: {own.account}" for n, own in accounts.items()})
    inertia = f"{flow.inertia:g} du/dt + " if flow.inertia else ""
    entries = (
        {"1/alpha = ": _matrix(flow.mobility)}
        if flow.mobility
        else {"alpha = ": _matrix(flow.alpha)}
    )
    entries["force = "] = _listed(flow.force)
    entries |= {"initial = ": _listed(flow.initial)} if inertia else {}
    drag = "alpha" if flow.forchheimer.is_zero else "(alpha + forchheimer |u|)"
    sources = ["source"] * (not flow.source.is_zero) + ["wells"] * bool(case.wells)
    sources += [own.name for own in flow.sources]
    optional = {"forchheimer": flow.forchheimer, "source": flow.source}
    optional |= {"stored": flow.stored} if flow.stored else {"storage": flow.storage}
    entries |= {f"{key} = ": formula_text(own) for key, own in optional.items() if not own.is_zero}
    if storing := ("d(stored)/dt + " if flow.stored else "storage dp/dt + ") * (
        not flow.storage.is_zero
    ):
        start = flow.initial_pressure
        entries["initial_pressure = "] = formula_text(start) if start else "the steady flow's"
    continuity = f"{storing}div u = {' + '.join(sources) or 0}"
    inertia += f"{flow.convective:g} (u.grad) u + " if flow.convective else ""
    viscous = f" - {flow.viscosity:g} laplacian u" if flow.viscosity else ""
    if flow.varying_viscosity:
        viscous = " - div(viscosity (grad u + grad u^T))"
        entries["viscosity = "] = formula_text(flow.varying_viscosity)
    section(f"Flow:  {inertia}{drag} u{viscous} + grad p = force,  {continuity}", entries)
    for scalar in case.scalars:
        name = scalar.name
        factors = {other: formula_text(c, 6) for other, c in scalar.diffusion.items()}
        factors |= {name: _matrix(scalar.tensor)} if scalar.tensor else {}
        flux = " + ".join(f"{factor} grad {other}" for other, factor in factors.items())
        entries = {"initial = ": formula_text(scalar.initial)}
        entries |= {"scale = ": f"{scalar.scale:g}"} if scalar.scale else {}
        if scalar.dispersivity:
            flux += f" + D(u) grad {name}"
            ways = ("along the flow", "across it", "upwards")[: domain.dimension]
            lengths = zip(scalar.dispersivity, ways, strict=False)
            entries["dispersivity = "] = ", ".join(f"{formula_text(d)} {way}" for d, way in lengths)
        if scalar.advected and not flow.source.is_zero:
            entries["injected = "] = formula_text(scalar.injected)
        storing = f"{formula_text(scalar.capacity, 6)} d{name}/dt"
        if scalar.stored:
            storing = f"d({formula_text(scalar.stored)})/dt"
        if scalar.bounds:
            entries["bounds = "] = f"[{scalar.bounds[0]:g}, {scalar.bounds[1]:g}]"
        equation = (
            f"{storing}"
            f"{f' + u.grad {name}' * scalar.advected} - div({flux}) = "
            f"{formula_text(own_source(scalar))}"
            + f" + max({' + '.join(sources)}, 0) (injected - {name})"
            * (scalar.advected and bool(sources))
        )
        section(
            f"{name if scalar.label == name else scalar.label.capitalize()}:  {equation}",
            entries,
        )
    section("Sources", {f"{own.name}: ": _source(own) for own in flow.sources})
    section("Wells", {f"{well.name}: ": _well(well) for well in case.wells})
    unknowns = {"": flow.boundary} | {scalar.name: scalar.boundary for scalar in case.scalars}
    section(
        "Boundaries",
        {
            f"{face.name}: ": ",  ".join(
                _condition(name, on[face]) + ("" if name else _along(flow.tangential.get(face)))
                for name, on in unknowns.items()
            )
            for face, *_ in domain.walls.values()
        },
    )
    section("Records", {f"{record.name}: ": _record(record) for record in case.records})
    if case.time:
        step = formula_text(case.time.step) if case.time.step else "auto"
        section("Time", {"": f"to t = {case.time.end:g} by {case.time.scheme}, step = {step}"})
    solver = case.solver
    method = f"{solver.operator}, preconditioner {solver.preconditioner}"
    section("Solver", {"": f"{method}, tolerance {solver.tolerance:g}"})
    return lines


def _along(given: Tangential | None) -> str:
    if not given:
        return ""
    if given.slip or all(part.is_zero for part in given.vector):
        return ", slip" if given.slip else ", no slip"
    return f", u_tangential = {_listed(given.vector)}"
