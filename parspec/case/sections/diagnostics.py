"""Reads [diagnostics] and [records], whose formulas may take fields, derivatives and reductions.

Such a formula is an ordinary one, of special variables. "@T" is the field T, and "@T'x'y" its
derivative along x and y. "#3" stands for a reduction, and "@#3" for a field that is worked out
first.
"""

import math
from collections import Counter
from functools import partial
from typing import Any

from parspec.arrays import AXES, INDICES
from parspec.case.bending import Bent
from parspec.case.domain import Domain
from parspec.case.names import FIELD, NORMAL_SPEED, PSI, SPEED, field_names, flux_variable
from parspec.case.reader import REQUIRED, Table, as_list, to_choice
from parspec.case.schema import CUMULATIVE, Derived, Record
from parspec.errors import InputError, suggestion
from parspec.formulas.derivative import Opaque, derivative
from parspec.formulas.expression import ONE, Formula, plus, times
from parspec.formulas.parser import Argument, Lookup, from_callable, parse

_REDUCTIONS = ("mean", "integral", "largest", "smallest", "peak")
_COLUMNS = ("step", "time", "step_size", "iterations", "linear_iterations")
SWEEP_COLUMNS = ("point", "kind", "stable", "growth_rate", "angular_frequency")
#: File systems allow 255 bytes, of which the suffixes of a file that is being written take some.
_LONGEST_NAME = 200
_COORDINATES = ("time", "step", *AXES, *(f"k{axis}" for axis in AXES))


class Outputs:
    def __init__(self, root: Table, domain: Domain, builtin: list[str], no_psi: str) -> None:
        """`no_psi` says why the flow has no stream function, if it has none."""
        self._scope, self._domain, self._holes = root.scope, domain, root.table("holes").entries
        self._fields = [*field_names(root.scope.scalars, domain.dimension), SPEED, PSI]
        self._has_psi, self._no_psi = PSI not in root.scope.scalars, no_psi
        #: What a formula may use on a wall alone, with its variable.
        self._on_walls = {f"flux_{name}": flux_variable(name) for name in root.scope.scalars}
        self._on_walls["u_normal"] = FIELD + NORMAL_SPEED
        self._numbers = {"t", *builtin}
        self.derived: dict[str, Derived] = {}
        self._integrals = Counter[str]()
        self.diagnostics: dict[str, Formula] = {}
        table = root.table("diagnostics")
        for name in table.own_names({*builtin, *root.scope.names, *_COLUMNS, *SWEEP_COLUMNS}):
            self.diagnostics[name] = self._read(table, name, is_field=False)
            self._numbers.add(name)  # each may use those above it
        table = root.table("records")
        self.records = tuple(self._record(table.table(name), name) for name in table.own_names())

    def number(self, table: Table, key: str) -> Formula:
        """What a diagnostic may be."""
        return self._read(table, key, is_field=False)

    def _read(self, table: Table, key: str, is_field: bool, is_on_wall: bool = False) -> Formula:
        number, field = (
            partial(self._lookup, table.path + key, inside) for inside in (False, True)
        )

        def reduction(kind: str, arguments: list[Argument], around: Lookup) -> Formula:
            if len(arguments) not in (1, 2):
                raise InputError(
                    f"{kind} takes a formula, and perhaps a face, as in {kind}(ux, xmax)"
                )
            complaint = f"the second argument of {kind} names a wall"
            name = self._wall(arguments[1].word, complaint) if arguments[1:] else ""
            return self._named("", Derived(kind, arguments[0].build(wall if name else field), name))

        def wall(name: str) -> Formula:
            is_taken = name in self._numbers or name in self._scope.names or name in self._fields
            return (
                field(name)
                if is_taken or name not in self._on_walls
                else Formula(self._on_walls[name])
            )

        def slope(axis: str, arguments: list[Argument], around: Lookup) -> Formula:
            if around is number or len(arguments) != 1:
                raise InputError(
                    f"d{axis} takes one field, inside a reduction, as in mean(d{axis}(T)^2)"
                )
            return self._slope(arguments[0].build(field), axis)

        def cumulative(arguments: list[Argument], around: Lookup) -> Formula:
            if len(arguments) != 1:
                raise InputError("cumulative takes one formula, as in cumulative(flux_T_xmin)")
            integrand = arguments[0].build(number)
            self._integrals[table.path + key] += 1
            name = f"{table.path}{key}#{self._integrals[table.path + key]}"
            self.derived[name] = Derived(CUMULATIVE, integrand)
            return Formula(name)

        forms = {kind: partial(reduction, kind) for kind in _REDUCTIONS}
        forms[CUMULATIVE] = partial(cumulative)
        forms |= {f"d{axis}": partial(slope, axis) for axis in AXES[: self._domain.dimension]}

        def convert(raw: Any) -> Formula:
            lookup = wall if is_on_wall else field if is_field else number
            if isinstance(raw, str):
                return parse(raw, lookup, self._domain.dimension, forms)
            return from_callable(raw, lookup) if callable(raw) else table.to_formula(key, raw)

        return table.read(key, convert, REQUIRED, ONE)

    def _lookup(self, key: str, is_field: bool, name: str) -> Formula:
        """A name that the user has given to something else keeps that meaning."""
        scope = self._scope
        if name in self._fields and name not in self._numbers and name not in scope.names:
            if name == PSI and self._has_psi and self._no_psi:
                raise InputError(f"the flow has no stream function psi, since {self._no_psi}")
            if not is_field:
                raise InputError(
                    f"cannot depend on {name}, which is a field: reduce it to a number, as in "
                    f"mean({name}) or largest({name})"
                )
            return Formula(FIELD + name)
        if name in self._on_walls.keys() - self._numbers - scope.names.keys():
            raise InputError(
                f"{name} lives on a wall. Name one, as in mean({name}, xmax), or give a "
                "record the key on"
            )
        return scope.lookup(name, self._numbers | (scope.position if is_field else set()), key)

    def _named(self, prefix: str, derived: Derived) -> Formula:
        name = f"{prefix}#{len(self.derived)}"
        self.derived[name] = derived
        return Formula(name)

    def _slope(self, formula: Formula, axis: str) -> Formula:
        """By the chain rule, so that only fields, which are smooth and periodic, meet the grid."""
        try:
            fields = sorted(name for name in formula.variables if name.startswith(FIELD))
            through = (derivative(formula, n) * self._field_slope(n, axis) for n in fields)
            if not self._domain.map:
                return plus(derivative(formula, axis), *through)
            # "@#x'y" is the derivative of the box's first coordinate along the real y.
            direct = (
                times(derivative(formula, name), Formula(f"{FIELD}{index}'{axis}"))
                for name, index in zip(AXES, INDICES, strict=True)
            )
            return plus(*direct, *through)
        except Opaque:
            return Formula(f"{self._named(FIELD, Derived('field', formula)).name}'{axis}")

    def _field_slope(self, name: str, axis: str) -> Formula:
        """That of psi is the velocity, since along a periodic axis psi may rise."""
        if not (self._has_psi and name == FIELD + PSI):
            return Formula(f"{name}'{axis}")
        slope = -Formula(FIELD + "uy") if axis == "x" else Formula(FIELD + "ux")
        return self._domain.position[0] * slope if self._domain.axisymmetric else slope

    def _wall(self, word: str, complaint: str) -> str:
        names = {name.lower(): name for name in self._domain.walls}
        if word in self._domain.walls or word.lower() in names:
            return word if word in self._domain.walls else names[word.lower()]
        if word in self._holes and self._domain.walls:  # one with a mistake of its own
            return next(iter(self._domain.walls))
        raise InputError(f"{complaint}. {suggestion(word, self._domain.walls)}")

    def _record(self, table: Table, name: str) -> Record:
        domain, axes = self._domain, AXES[: self._domain.dimension]
        if isinstance(listed := table.entries.get("show"), str | list):
            table.entries["show"] = {str(n): n for n in as_list(listed)}
        shown, places = table.table("show"), table.table("at")
        if not shown.entries:
            table.report("show", 'must name what to record, as in { T = "T", wT = "uy*T" }')
        taken = (*_COORDINATES, *(k + axis for axis in domain.coordinates for k in ("", "k")))
        on = table.optional("on", lambda raw: self._wall(str(raw).strip(), "must name a wall"), "")
        if "on" in table:
            taken += ("s", "angle", "node")
            for key in table.entries.keys() & {"at", "mean_over", "spectrum"}:
                table.report(key, "cannot go with on, which takes every node of a wall")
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
        if len(axes) - len(at) - len(mean_over) - ("on" in table) > 2:
            table.report("", "would hold a whole 3D field, as snapshots do. Give at, or mean_over")
        is_bent = isinstance(domain.map, Bent) and not domain.map.base
        is_straight = is_bent and bool({0, 1} & at.keys())
        for a in {0, 1}.intersection(mean_over) if is_bent and domain.holes else ():
            circles = domain.holes.circles.values() if domain.holes else ()
            is_clear = 1 - a in at and all(abs(at[1 - a] - c[1 - a]) >= r for c, r in circles)
            if not (is_clear or 1 - a in mean_over):
                table.report(
                    "mean_over",
                    f"a line along {axes[a]} would cross a round hole between the nodes. Average "
                    "over both x and y, or give at a line that misses the circles",
                )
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
            {key: self._read(shown, key, True, "on" in table) for key in shown.entries},
            at,
            mean_over,
            spectrum,
            table.positive("every") if "every" in table else 0.0,
            start if start < math.inf else None,
            tuple(AXES) if is_straight else domain.coordinates,
            table.optional("side", sides, {}),
            on,
            is_straight,
        )
