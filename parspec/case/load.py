"""Builds a case from a file or a dictionary, and reports all its mistakes together."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import tomli_w

from parspec.case.bending import Bent, Rectangle
from parspec.case.domain import Domain
from parspec.case.keys import keys_for, normalised, override
from parspec.case.names import PSI, builtin_diagnostics, field_names
from parspec.case.reader import Scope, Table
from parspec.case.schema import Case, Datum, NamedField, obstacle_to_psi
from parspec.case.sections.analysis import read_analysis
from parspec.case.sections.boundary import FLOW, read_boundaries, read_tangentials
from parspec.case.sections.calendar import first_date, read_calendar
from parspec.case.sections.diagnostics import Outputs
from parspec.case.sections.domain import read_domain
from parspec.case.sections.elements import read_elements
from parspec.case.sections.exact import read_exact
from parspec.case.sections.fields import Timing, first_in_data, read_field
from parspec.case.sections.flow import read_flow
from parspec.case.sections.holes import read_holes
from parspec.case.sections.observations import first_observed, read_observations
from parspec.case.sections.output import read_output, require_known_units
from parspec.case.sections.parameters import read_parameters
from parspec.case.sections.scalars import (
    read_scalar,
    require_distinct,
    scalar_spellings,
)
from parspec.case.sections.shape import read_shape, surroundings
from parspec.case.sections.solver import read_solver
from parspec.case.sections.sources import read_sources, straight_sides
from parspec.case.sections.time import read_time
from parspec.case.sections.wells import read_wells
from parspec.case.text import read_document
from parspec.case.typical import with_typical_viscosity
from parspec.case.wall_layers import wall_layers
from parspec.case.water_table import with_traces
from parspec.errors import InputError
from parspec.formulas.expression import Formula

CaseSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
Overrides: TypeAlias = Iterable[tuple[str, Any]]

_MOST_SHOWN = 30
#: So many steps take a week on the smallest grid.
_MANY_STEPS = 1e9
_EQUATIONS = ("flow.", "heat.", "solute.", "scalars.", "wells.", "sources.", "boundary.", "exact.")
_IDENTITY = (
    *_EQUATIONS,
    "domain.",
    "holes.",
    "analysis.",
    "fields.",
    "time.scheme",
    "diagnostics.",
    "records.",
    "output.probes.",
)


def load_case(source: CaseSource, overrides: Overrides = (), like: Domain | None = None) -> Case:
    """With `like`, the elements are shared out between the edges as they are there."""
    problems: list[str] = []
    notes: list[str] = []
    if isinstance(source, Mapping):
        label, folder, document = "the case", Path(), dict(source)
    else:
        label, folder = str(source), Path(source).parent
        document = read_document(Path(source), problems, notes)
    changes = list(overrides)
    sections_set = {key: value for key, value in changes if "." not in key}
    keys = keys_for(document | sections_set, [key for key, _ in changes])
    document = normalised(document, problems, keys)
    for key, value in changes:
        override(document, key, value, problems, keys)
    try:
        with np.errstate(all="ignore"):  # what is not finite is reported instead
            own_notes = notes.copy()
            case = _build(document, folder, problems, notes, like)
            if isinstance(bent := case.domain.map, Bent) and not problems:
                lines = bent.jumps_in_the_way(d.formula for d in case.formulas() if not d.face)
                case = _build(document, folder, problems, own_notes, like, lines) if lines else case
    except RecursionError:
        problems.append("its formulas and parameters nest too deeply to be worked out")
    if len(problems) > _MOST_SHOWN:
        problems[_MOST_SHOWN:] = [f"and {len(problems) - _MOST_SHOWN} more"]
    if problems:
        separator = ": " if len(problems) == 1 else " has these mistakes:\n  "
        raise InputError(label + separator + "\n  ".join(problems))
    return case


def with_parameters(case: Case, values: Mapping[str, float]) -> Case:
    """The same case with some parameters changed, on as many nodes if its edges allow."""
    changes = [(f"parameters.{name}", value) for name, value in values.items()]
    return with_degrees(load_case(case.document, changes, like=case.domain), case.domain.degrees)


def with_parameter(case: Case, name: str, value: float) -> Case:
    return with_parameters(case, {name: value})


def with_degrees(case: Case, degrees: Iterable[int]) -> Case:
    domain = replace(case.domain, degrees=tuple(degrees))
    entries = case.document["domain"] | {"degree": list(domain.degrees)}
    return replace(case, domain=domain, document=case.document | {"domain": entries})


def with_scheme(case: Case, scheme: str) -> Case:
    """An implicit one in place of another."""
    if case.timing("a run").scheme == scheme:
        return case
    return replace(
        case,
        time=replace(case.timing("a run"), scheme=scheme),
        document=case.document | {"time": case.document["time"] | {"scheme": scheme}},
        identity=case.identity | {"time.scheme": scheme},
    )


def finer(case: Case, way: float = 1.0) -> Case:
    """On a grid whose error is much smaller, to tell that of the case's own; or part of the way."""
    degrees = [n + way * max(0.4 * n, 6) for n in case.domain.degrees]
    return with_degrees(case, [2 * math.ceil(round(n, 9) / 2) for n in degrees])


def case_text(case: Case, data_files: Mapping[tuple[str, str, str], str]) -> str:
    """The case as TOML, with other files in the place of some."""

    def written(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: written(item) for key, item in value.items()}
        if isinstance(value, list):
            return [written(item) for item in value]
        if isinstance(value, str):
            return value.encode(errors="replace").decode()
        return "<a Python function>" if callable(value) else value

    document = written(case.document)
    for (section, name, key), file in data_files.items():
        document[section][name][key] = file
    return tomli_w.dumps(document)


def _build(
    document: dict[str, Any],
    folder: Path,
    problems: list[str],
    notes: list[str],
    like: Domain | None,
    straight: Sequence[Rectangle] = (),
) -> Case:
    spellings = scalar_spellings(document, problems)
    names = list(spellings)
    three = isinstance(document.get("domain"), dict) and "z" in document["domain"]
    scope = Scope(3 if three else 2, names, problems)
    root = Table(document, scope)

    parameters = read_parameters(root.table("parameters"))
    remarks = list(_remarks(root))
    domain, named = _read_domain_and_fields(root, folder, notes, remarks, straight)
    boundaries = read_boundaries(root.table("boundary"), domain, names, "exact" in root)
    along = read_tangentials(root.table("boundary"), domain, "exact" in root)
    flow = read_flow(root.table("flow"), domain, boundaries[FLOW], along, "exact" in root, notes)
    if not (flow.storage.is_zero or flow.initial_pressure or "exact" in root):
        remarks.append(
            "flow.initial_pressure is not given, so a run without --from starts from the steady "
            "flow of the data at t = 0, with the wells at their first rates"
        )
    root.table("scalars")  # which must be a section
    scalars = [read_scalar(root, n, spellings[n], domain, boundaries[n], notes) for n in names]
    probes = list(root.table("output").table("probes").entries)
    wells = tuple(read_wells(root.table("wells"), domain, flow, scalars, probes, remarks))
    sources = tuple(
        read_sources(root.table("sources"), domain, folder, [own.name for own in wells])
    )
    flow = replace(flow, sources=sources, has_bores=any(own.bore for own in wells))
    exact = read_exact(root, spellings) if "exact" in root else {}
    time = read_time(root.table("time")) if "time" in root else None
    if time and time.step is not None:
        for key in ("cfl", "tolerance", "max_step"):
            if key in root.table("time"):
                notes.append(f'time.{key} has no effect: it belongs to step = "auto"')
        if not time.step.variables and (count := time.end / time.step.value) > _MANY_STEPS:
            notes.append(f"time.step is so short that the run would take {count:.2g} steps")
    elif time and not time.is_imex and "cfl" in root.table("time"):
        notes.append(f"time.cfl limits only the first step of {time.scheme}, which is implicit")
    for name, own in named.items():
        if time and time.end > own.last_time:
            notes.append(
                f"fields.{name}: its history ends before the run does, at t = {time.end:g}. Its "
                "last value holds until then"
            )
    solver = read_solver(root.table("solver"))
    output = read_output(root.table("output"), domain)
    if time and output.every < 1e-9 * time.end:
        root.table("output").report("every", "would give more than 1e9 snapshots")
    builtin = builtin_diagnostics(names, domain, [*output.probes, *(well.name for well in wells)])
    require_distinct(root, builtin if "scalars" in root or wells or domain.holes else [])
    # Whatever else has the name of a rate keeps its meaning.
    taken = {*builtin, *scope.names, *names, *root.table("diagnostics").entries}
    rates = {
        f"rate_{name}": name for name in (*(s.name for s in sources), *(w.name for w in wells))
    }
    builtin += (rates := {key: name for key, name in rates.items() if key not in taken})
    outputs = Outputs(root, domain, builtin, obstacle_to_psi(domain, flow, wells))
    observations = tuple(read_observations(root, outputs, folder))
    shown = {name for record in outputs.records for name in record.show}
    require_known_units(root, [*field_names(names, 3), PSI, *builtin, *outputs.diagnostics, *shown])
    for record in outputs.records:
        if time and (record.average_from or 0) > time.end:
            notes.append(
                f"records.{record.name}.average_from lies beyond time.end, so it stays empty"
            )
    timed = {
        "t",
        *(name for name, field in scope.names.items() if field and "t" in field.variables),
    }
    unsteady = [
        key
        for key, used in scope.uses.items()
        if not timed.isdisjoint(used)
        and key.startswith(_EQUATIONS)
        and not key.endswith((".initial", ".initial_pressure"))
    ]
    case = Case(
        root.text("title", ""),
        parameters,
        domain,
        flow,
        tuple(scalars),
        wells,
        time,
        solver,
        output,
        outputs.diagnostics,
        outputs.records,
        outputs.derived,
        exact={},
        document=document,
        fields=named,
        identity={},
        unsteady_keys=tuple(unsteady),
        notes=tuple(notes),
        remarks=tuple(remarks),
        analysis=read_analysis(root.table("analysis"), domain),
        observations=observations,
        rates=rates,
    )
    case = with_typical_viscosity(case if problems else with_traces(case, problems))
    data = [*case.formulas(), *(Datum(f"exact.{name}", field) for name, field in exact.items())]
    domain = read_elements(
        root.table("domain"), domain, [*data, *straight_sides(case)], wells, wall_layers(case), like
    )
    case = replace(case, domain=domain, identity=_identity(scope))
    if exact and not problems:
        from parspec.case.manufactured import manufacture  # SymPy is slow to import

        try:
            return manufacture(case, exact)
        except InputError as error:
            problems.append(str(error))
    return case


def _read_domain_and_fields(
    root: Table, folder: Path, notes: list[str], remarks: list[str], straight: Sequence[Rectangle]
) -> tuple[Domain, dict[str, NamedField]]:
    """The map may use some fields, and the others lie in the domain that it gives."""
    scope, table, fields = root.scope, root.table("domain"), root.table("fields")
    box, names = read_domain(table), fields.own_names(scope.names)
    found: dict[str, NamedField | None] = {}
    calendar, time = read_calendar(root.table("time")), root.table("time")
    if calendar.unit and calendar.start is None:
        calendar.start = first_in_data(fields, box, folder, calendar)
        if calendar.start is None:
            calendar.start = first_observed(root.table("observations"), folder, calendar, remarks)
    if date := first_date(calendar):  # for the pictures, and so that other data change nothing
        time.entries["date"] = date
    timing = Timing(calendar, time.positive("end") if "end" in time else math.inf)

    def field(name: str, around: Domain) -> Formula | None:
        if name not in found:
            found[name] = read_field(fields, name, around, timing, folder, notes, remarks)
        return own.formula if (own := found[name]) else None

    whole, named = read_shape(table, box, names, field), dict[str, NamedField]()
    around = surroundings(whole) if names else whole

    def place_fields(domain: Domain) -> None:
        scope.map = domain.map
        for name in names:
            scope.names[name] = None
            if ("map" not in table or domain.map) and field(name, around) and (own := found[name]):
                named[name] = (
                    own._replace(formula=domain.map.of(own.formula)) if domain.map else own
                )
                scope.names[name] = named[name].formula
                fields.entries[name] |= {"file": str(own.file.path)} if own.file else {}

    place_fields(whole)
    domain = read_holes(root.table("holes"), whole, straight)
    if domain.map is not whole.map:
        place_fields(domain)
    return domain, named


def _remarks(root: Table) -> Iterator[str]:
    if "inertia" not in root.table("flow"):
        yield (
            "flow.inertia is left at 1, as in the paper, so the flow lags behind the force. "
            "For the classical Darcy law, set it to 0"
        )


def _identity(scope: Scope) -> dict[str, str]:
    """The keys that make the model and the columns of its series, and the parameters in them."""
    keys = [key for key in scope.values if key.startswith(_IDENTITY)]
    for key in keys:  # grows as parameters name other parameters
        used = (f"parameters.{name}" for name in sorted(scope.uses.get(key, ())))
        keys += [name for name in used if name in scope.values and name not in keys]
    return {key: scope.values[key] for key in keys}
