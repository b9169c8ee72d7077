"""Reads [diagnostics] and [records], whose formulas may take fields, derivatives and reductions.

Such a formula is an ordinary one, of special variables. "@T" is the field T, and "@T'x'y" its
derivative along x and y. "#3" stands for a reduction, and "@#3" for a field that is worked out
first.
"""

import math
from functools import partial
from typing import Any

from parspec.arrays import AXES, INDICES
from parspec.case.reader import REQUIRED, Table, as_list, to_choice
from parspec.case.schema import FIELD, NORMAL_SPEED, SPEED, Derived, Domain, Record, field_names
from parspec.errors import InputError, suggestion
from parspec.formulas.derivative import Opaque, derivative
from parspec.formulas.expression import ONE, Formula, plus, times
from parspec.formulas.parser import Argument, Lookup, from_callable, parse

_REDUCTIONS = ("mean", "integral", "largest", "smallest")
_COLUMNS = ("step", "time", "step_size", "iterations", "linear_iterations")
SWEEP_COLUMNS = ("point", "kind", "stable", "growth_rate", "angular_frequency")
#: File systems allow 255 bytes, of which the suffixes of a file that is being written take some.
_LONGEST_NAME = 200
_COORDINATES = ("time", "step", *AXES, *(f"k{axis}" for axis in AXES))


class Outputs:
    def __init__(self, root: Table, domain: Domain, builtin: list[str]) -> None:
        self._scope, self._domain = root.scope, domain
        self._fields = [*field_names(root.scope.scalars, domain.dimension), SPEED]
        self._numbers = {"t", *builtin}
        self.derived: dict[str, Derived] = {}
        self.diagnostics: dict[str, Formula] = {}
        table = root.table("diagnostics")
        for name in table.own_names({*builtin, *root.scope.names, *_COLUMNS, *SWEEP_COLUMNS}):
            self.diagnostics[name] = self._read(table, name, is_field=False)
            self._numbers.add(name)  # each may use those above it
        table = root.table("records")
        self.records = tuple(self._record(table.table(name), name) for name in table.own_names())

    def _read(self, table: Table, key: str, is_field: bool) -> Formula:
        number, field = (
            partial(self._lookup, table.path + key, inside) for inside in (False, True)
        )

        def reduction(kind: str, arguments: list[Argument], around: Lookup) -> Formula:
            faces = {face.name: face for face in self._domain.faces}
            if len(arguments) not in (1, 2):
                raise InputError(
                    f"{kind} takes a formula, and perhaps a face, as in {kind}(ux, xmax)"
                )
            if arguments[1:] and (word := arguments[1].word.lower()) not in faces:
                raise InputError(
                    f"the second argument of {kind} names a wall. {suggestion(word, faces)}"
                )
            face = faces[arguments[1].word.lower()] if arguments[1:] else None
            return self._named("", Derived(kind, arguments[0].build(wall if face else field), face))

        def wall(name: str) -> Formula:
            is_taken = name in self._numbers or name in self._scope.names or name in self._fields
            return (
                Formula(FIELD + NORMAL_SPEED)
                if name == "u_normal" and not is_taken
                else field(name)
            )

        def slope(axis: str, arguments: list[Argument], around: Lookup) -> Formula:
            if around is number or len(arguments) != 1:
                raise InputError(
                    f"d{axis} takes one field, inside a reduction, as in mean(d{axis}(T)^2)"
                )
            return self._slope(arguments[0].build(field), axis)

        forms = {kind: partial(reduction, kind) for kind in _REDUCTIONS}
        forms |= {f"d{axis}": partial(slope, axis) for axis in AXES[: self._domain.dimension]}

        def convert(raw: Any) -> Formula:
            lookup = field if is_field else number
            if isinstance(raw, str):
                return parse(raw, lookup, self._domain.dimension, forms)
            return from_callable(raw, lookup) if callable(raw) else table.to_formula(key, raw)

        return table.read(key, convert, REQUIRED, ONE)

    def _lookup(self, key: str, is_field: bool, name: str) -> Formula:
        """A name that the user has given to something else keeps that meaning."""
        scope = self._scope
        if name in self._fields and name not in self._numbers and name not in scope.names:
            if not is_field:
                raise InputError(
                    f"cannot depend on {name}, which is a field: reduce it to a number, as in "
                    f"mean({name}) or largest({name})"
                )
            return Formula(FIELD + name)
        return scope.lookup(name, self._numbers | (scope.position if is_field else set()), key)

    def _named(self, prefix: str, derived: Derived) -> Formula:
        name = f"{prefix}#{len(self.derived)}"
        self.derived[name] = derived
        return Formula(name)

    def _slope(self, formula: Formula, axis: str) -> Formula:
        """By the chain rule, so that only fields, which are smooth and periodic, meet the grid."""
        try:
            fields = sorted(name for name in formula.variables if name.startswith(FIELD))
            through = (
                times(derivative(formula, name), Formula(f"{name}'{axis}")) for name in fields
            )
            if not self._domain.map:
                return plus(derivative(formula, axis), *through)
            # "@#x'y" is the derivative of the box's first coordinate along the real y.
            direct = (
                times(derivative(formula, name), Formula(f"{FIELD}{index}'{axis}"))
                for name, index in zip(AXES, INDICES, strict=True)
            )
            return plus(*direct, *through)
        except Opaque:
            return Formula(f"{self._named(FIELD, Derived('field', formula, None)).name}'{axis}")

    def _record(self, table: Table, name: str) -> Record:
        domain, axes = self._domain, AXES[: self._domain.dimension]
        if isinstance(listed := table.entries.get("show"), str | list):
            table.entries["show"] = {str(n): n for n in as_list(listed)}
        shown, places = table.table("show"), table.table("at")
        if not shown.entries:
            table.report("show", 'must name what to record, as in { T = "T", wT = "uy*T" }')
        taken = (*_COORDINATES, *(k + axis for axis in domain.coordinates for k in ("", "k")))
        for key in shown.entries:
            if not key.isidentifier() or key in taken:
                shown.report(key, 'needs a name that no coordinate has, as in { wT = "uy*T" }')

        def place(axis: str, raw: Any) -> float:
            if axis not in list(axes):
                raise InputError("the domain is 2D: its vertical axis is y")
            value, (low, high) = places.to_number(axis, raw), domain.bounds[AXES.index(axis)]
            if not low <= value <= high:
                raise InputError(f"{value:g} is outside the domain, from {low:g} to {high:g}")
            return value

        def chosen(raw: Any) -> tuple[int, ...]:
            return tuple(
                sorted({AXES.index(to_choice(axis, tuple(axes))) for axis in as_list(raw)})
            )

        at = {
            AXES.index(a): places.read(a, partial(place, a), REQUIRED, 0.0) for a in places.entries
        }
        mean_over, spectrum = (
            table.optional(key, chosen, tuple[int, ...]()) for key in ("mean_over", "spectrum")
        )
        for a, axis in enumerate(axes):
            if (a in at) + (a in mean_over) + (a in spectrum) > 1:
                table.report("", f"{axis} may be in only one of at, mean_over and spectrum")
            if a in spectrum and not domain.periodic[a]:
                table.report("spectrum", f"{axis} is not periodic")
        if len(axes) - len(at) - len(mean_over) > 2:
            table.report("", "would hold a whole 3D field, as snapshots do. Give at, or mean_over")
        start = table.optional("average_from", partial(table.to_number, "average_from"), math.inf)

        def sides(raw: Any) -> dict[int, str]:
            given = raw if isinstance(raw, dict) else dict.fromkeys(places.entries, raw)
            if not given or not given.keys() <= places.entries.keys():
                raise InputError("belongs to the axes that at names")
            return {AXES.index(a): to_choice(own, ("above", "below")) for a, own in given.items()}

        if len(name.encode()) > _LONGEST_NAME:
            table.report("", f"its name is that of a file, and may have {_LONGEST_NAME} characters")
        return Record(
            name,
            {key: self._read(shown, key, is_field=True) for key in shown.entries},
            at,
            mean_over,
            spectrum,
            table.positive("every") if "every" in table else 0.0,
            start if start < math.inf else None,
            domain.coordinates,
            table.optional("side", sides, {}),
        )
