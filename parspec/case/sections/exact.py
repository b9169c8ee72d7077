"""Reads [exact]. `case/manufactured.py` turns its fields into sources and boundary data."""

from parspec.case.names import velocity_names
from parspec.case.reader import REQUIRED, Table
from parspec.case.schema import PAPER_SCALARS, Spelling
from parspec.case.sections.scalars import section_of
from parspec.formulas.expression import Formula


def read_exact(root: Table, scalars: dict[str, Spelling]) -> dict[str, Formula]:
    table, scope = root.table("exact"), root.scope
    for name, spelling in PAPER_SCALARS.items():
        if name in table and name not in scalars:
            table.report(name, f"the case has no [{spelling.section}] section")
    for section in (root.table("flow"), *(section_of(root, keys) for keys in scalars.values())):
        for key in section.entries.keys() & {"initial", "initial_pressure"}:
            section.report(key, "with [exact], the run starts from that solution")
    velocity = table.formulas("u", scope.position_time, REQUIRED)
    fields = {name: table.formula(name, scope.position_time) for name in ("p", *scalars)}
    return dict(zip(velocity_names(scope.dimension), velocity, strict=True)) | fields
