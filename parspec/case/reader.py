"""Typed access to a case document, which gathers every mistake instead of stopping at one."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

from parspec.arrays import AXES
from parspec.case.mapping import Map
from parspec.case.names import gradient_name, gradient_names, motion_names
from parspec.case.schema import PAPER_SCALARS
from parspec.errors import InputError, suggestion
from parspec.formulas.derivative import Opaque, derivative
from parspec.formulas.expression import ZERO, Formula, number, plus
from parspec.formulas.parser import KEYWORDS, Argument, Lookup, from_callable, parse, quoted

Item = TypeVar("Item")
REQUIRED: Any = object()
_RESERVED = {*AXES, "t", *PAPER_SCALARS, "pi", *KEYWORDS}
_MOST_LISTED = 30
_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


class Reported(InputError):
    """Stands for a mistake that is on the list already, so that it is named once."""


class Scope:
    """What the names in a case's formulas stand for, and what reading has found so far."""

    def __init__(self, dimension: int, scalars: Sequence[str], problems: list[str]) -> None:
        self.dimension, self.scalars = dimension, list(scalars)
        self.position = frozenset(AXES[:dimension])
        self.position_time = self.position | {"t"}
        self.everything = self.position_time | set(scalars)
        self.problems = problems
        self.names: dict[str, Formula | None] = {}  # None for one whose definition is wrong
        self.values: dict[str, str] = {}  # by key, with defaults, in one spelling
        self.uses: dict[str, set[str]] = {}  # by key, the names in its formulas
        self.define: Callable[[str], None] = lambda name: None
        #: With a map: the variable behind xi and the like. The map has the formula behind x.
        self.box_names: dict[str, str] = {}
        self.map: Map | None = None

    @property
    def with_flow(self) -> frozenset[str]:
        """Also the pressure, the velocity and the gradients. A parameter or a field that has the
        name of one keeps its meaning.
        """
        flow = {"p", *motion_names(self.dimension), *gradient_names(self.scalars, self.dimension)}
        return self.everything | (flow - self.names.keys())

    def slope(self, c: int, arguments: list[Argument], lookup: Lookup) -> Formula:
        """dx and the like, by the chain rule."""
        name = f"d{AXES[c]}"
        formula = arguments[0].build(lookup) if len(arguments) == 1 else None
        if not (formula and formula.variables <= self.everything):
            raise InputError(
                f"{name} takes one formula of the scalars and position, as in {name}(T)"
            )
        try:
            scalars = (own for own in self.scalars if own in formula.variables)
            through = [derivative(formula, own) * lookup(gradient_name(own, c)) for own in scalars]
            for a in range(self.dimension):
                across = self.map.gradient(a)[c] if self.map else number(a == c)
                through.append(derivative(formula, AXES[a]) * across)
        except Opaque:
            raise InputError(
                f"{name} cannot be taken of a measured field, or of a function"
            ) from None
        return plus(*through)

    def forget(self, key: str) -> None:
        """Leave a key out of the case's identity."""
        self.values.pop(key, None)

    def lookup(self, name: str, allowed: Iterable[str], key: str) -> Formula:
        self.uses.setdefault(key, set()).add(name)
        self.define(name)
        if name in allowed:
            if self.map and name in self.position:
                return self.map.components[AXES.index(name)]
            return Formula(name)
        if self.box_names.get(name, "") in allowed:
            return Formula(self.box_names[name])
        if name in self.names:
            formula = self.names[name]
            if formula is None:
                raise Reported
            if formula.variables <= set(allowed):
                return formula
        elif name.lower() == "pi":
            return number(math.pi)
        elif name in PAPER_SCALARS.keys() - self.everything:
            section = PAPER_SCALARS[name].section
            raise InputError(f"uses {name}, but the case has no [{section}] section")
        elif name == "z" and self.dimension == 2:
            raise InputError("uses z, but the domain is 2D: its vertical axis is y")
        elif name not in {*self.with_flow, *self.box_names}:
            known = [*sorted(allowed), *self.names, *self.box_names, "pi"]
            raise InputError(f"unknown name '{name}'. {suggestion(name, known)}")
        listed = sorted(sorted(sorted(allowed), key=len)[:_MOST_LISTED])
        others = f" and {', '.join(listed)}" if listed else ""
        raise InputError(f"cannot depend on {name}, only on parameters{others}")


class Table:
    """One table of the document. A wrong value is reported, and a harmless one stands in."""

    def __init__(self, entries: dict[str, Any], scope: Scope, path: str = "") -> None:
        self.entries, self.scope, self.path = entries, scope, path

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def report(self, key: str, message: str) -> None:
        problem = f"{self.path}{key}".rstrip(".") + f": {message}"
        if problem not in self.scope.problems:
            self.scope.problems.append(problem)

    def table(self, key: str) -> Table:
        entries = self.entries.get(key, {})
        if not isinstance(entries, dict):
            self.report(key, f"must be a section, [{self.path}{key}], not {quoted(entries)}")
            entries = {}
        return Table(entries, self.scope, f"{self.path}{key}.")

    def own_names(self, taken: Iterable[str] = (), free: Iterable[str] = ()) -> list[str]:
        """The keys of a table in which the user chooses names."""
        names, reserved = [], _RESERVED.difference(free)
        for name in self.entries:
            if not name.isidentifier():
                self.report(name, "a name has letters, digits and _, and starts with no digit")
            elif name in (*reserved, *self.scope.box_names, *self.scope.scalars) or name in taken:
                self.report(name, "this name has a meaning already; choose another")
            else:
                names.append(name)
        return names

    def read(self, key: str, convert: Callable[[Any], Item], default: Any, stand_in: Item) -> Item:
        raw = self.entries.get(key, default)
        try:
            if raw is REQUIRED:
                raise InputError("is missing")
            value = convert(raw)
        except Reported:
            return stand_in
        except InputError as error:
            self.report(key, str(error))
            return stand_in
        self.scope.values[self.path + key] = _canonical(raw)
        return value

    def optional(self, key: str, convert: Callable[[Any], Item], default: Item) -> Item:
        """For a key that older releases lack: at its default, it is no part of the identity."""
        value = self.read(key, convert, REQUIRED, default) if key in self else default
        if value == default:
            self.scope.forget(self.path + key)
        return value

    def to_formula(
        self, key: str, raw: Any, allowed: Iterable[str] = (), may_be_infinite: bool = False
    ) -> Formula:
        def lookup(name: str) -> Formula:
            is_own = name in self.scope.names or name in allowed
            if may_be_infinite and name.lower() in ("inf", "infinity") and not is_own:
                return number(math.inf)
            return self.scope.lookup(name, allowed, self.path + key)

        return self.parsed(raw, lookup, may_be_infinite)

    def parsed(self, raw: Any, lookup: Lookup, may_be_infinite: bool = False) -> Formula:
        if isinstance(raw, str):
            axes = range(self.scope.dimension)
            forms = {f"d{AXES[c]}": partial(self.scope.slope, c) for c in axes}
            return parse(raw, lookup, len(axes), forms, may_be_infinite)
        if callable(raw):
            return from_callable(raw, lookup)
        if isinstance(raw, bool) or not isinstance(raw, int | float):
            raise InputError(f"must be a number or a formula, not {quoted(raw)}")
        if not (abs(raw) < 1e308 or (may_be_infinite and raw == math.inf)):
            raise InputError("must be a finite number")
        return number(raw)

    def to_number(self, key: str, raw: Any) -> float:
        return float(self.to_formula(key, raw)({}))

    def to_count(self, key: str, raw: Any, least: int, most: int) -> int:
        value = self.to_number(key, raw)
        if value != round(value) or not least <= value <= most:
            raise InputError(f"must be a whole number from {least} to {most}, not {value:.10g}")
        return round(value)

    def formula(self, key: str, allowed: Iterable[str], default: Any = REQUIRED) -> Formula:
        return self.read(key, lambda raw: self.to_formula(key, raw, allowed), default, number(1))

    def optional_formula(self, key: str, allowed: Iterable[str]) -> Formula:
        """As `optional`, with the default 0."""
        formula = self.formula(key, allowed) if key in self else ZERO
        if formula.is_zero:
            self.scope.forget(self.path + key)
        return formula

    def per_axis(
        self, key: str, convert: Callable[[Any], Item], default: Any, stand_in: Item, shared: bool
    ) -> tuple[Item, ...]:
        """A list with an entry for each axis. If `shared`, one entry may serve them all."""
        count = self.scope.dimension

        def entries(raw: Any) -> tuple[Item, ...]:
            if not isinstance(raw, list) and (shared or raw in (0, "0")):
                return (convert(raw),) * count
            return tuple(map(convert, sized_list(raw, count, "one for each axis")))

        return self.read(key, entries, default, (stand_in,) * count)

    def formulas(self, key: str, allowed: Iterable[str], default: Any) -> tuple[Formula, ...]:
        def convert(raw: Any) -> Formula:
            return self.to_formula(key, raw, allowed)

        return self.per_axis(key, convert, default, number(1), shared=False)

    def positive(self, key: str, default: Any = REQUIRED, below: float = math.inf) -> float:
        def convert(raw: Any) -> float:
            value = raw if raw is default else self.to_number(key, raw)
            if raw is not default and not 0 < value < below:
                limit = f" and below {below:g}" if below < math.inf else ""
                raise InputError(f"must be above 0{limit}, not {value:g}")
            return value

        return self.read(key, convert, default, 0.5)

    def interval(self, key: str) -> tuple[float, float]:
        def convert(raw: Any) -> tuple[float, float]:
            low, high = (self.to_number(key, end) for end in sized_list(raw, 2, "[from, to]"))
            if not low < high:
                raise InputError(f"must run from a lower to a higher value, not [{low}, {high}]")
            return low, high

        return self.read(key, convert, REQUIRED, (-math.inf, math.inf))

    def choice(self, key: str, choices: Sequence[str]) -> str:
        """One of `choices`, of which the first is the default."""
        return self.read(key, lambda raw: to_choice(raw, choices), choices[0], choices[0])

    def text(self, key: str, default: Any = REQUIRED) -> str:
        def convert(raw: Any) -> str:
            if isinstance(raw, dict | list):
                raise InputError(f"must be text, not {quoted(raw)}")
            return str(raw)

        return self.read(key, convert, default, "")


def is_word(raw: Any, word: str) -> bool:
    return isinstance(raw, str) and raw.strip().lower() == word


def to_choice(raw: Any, choices: Sequence[str]) -> str:
    word = re.sub(r"[_ −–‑]", "-", str(raw).strip().lower())
    if word not in choices:
        raise InputError(f"{quoted(raw)} is not a choice. {suggestion(word, choices)}")
    return word


def to_switch(raw: Any) -> bool:
    return to_choice(raw, ("true", "false")) == "true"


def as_list(raw: Any) -> list[Any]:
    """One entry may stand without its brackets."""
    return raw if isinstance(raw, list) else [raw]


def sized_list(raw: Any, count: int, meaning: str) -> list[Any]:
    if isinstance(raw, list) and len(raw) == count:
        return raw
    comma = isinstance(raw, list) and len(raw) > count
    hint = " If a comma there is a decimal comma, write a point." if comma else ""
    raise InputError(f"must be a list of {count} entries, {meaning}, not {quoted(raw)}.{hint}")


def to_seconds(raw: Any) -> float:
    """A duration: seconds, a form like 1h30m, or any of SLURM's forms that has a : or a -."""
    text = str(raw).strip().lower()
    amount = r"(\d+\.?\d*(?:e-?\d+)?|\.\d+)"
    part = rf"{amount} *(d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?) *"
    seconds = 0.0
    if len(text) > 50:
        pass
    elif re.fullmatch(amount, text):
        seconds = float(text)
    elif re.fullmatch(f"(?:{part})+", text):
        seconds = sum(float(value) * _UNITS[unit[0]] for value, unit in re.findall(part, text))
    elif clock := re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?(?::(\d+))?", text) or re.fullmatch(
        r"(0)??(?:(\d+):)?(\d+):(\d+)", text
    ):  # days-hours[:minutes[:seconds]], or [hours:]minutes:seconds
        parts = zip(clock.groups("0"), _UNITS.values(), strict=True)
        seconds = sum(int(value) * unit for value, unit in parts)
    if not 0 < seconds < math.inf:
        raise InputError(f"{quoted(raw)} is not a duration such as 90s, 30m, 1h30m or 02:00:00")
    return float(seconds)


def to_bytes(raw: Any) -> float:
    """A size: bytes, or a form like 500M or 4GB."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *([kmgt]?)b?", str(raw).strip().lower())
    if not (found and float(found[1])):
        raise InputError(f"{quoted(raw)} is not a size such as 500M or 4G")
    return float(found[1]) * 1000.0 ** " kmgt".index(found[2] or " ")


def _canonical(raw: Any) -> str:
    """One spelling of a value, to compare two cases by."""
    if isinstance(raw, list):
        entries = [_canonical(item) for item in raw]
        return entries[0] if len(set(entries)) == 1 else f"[{', '.join(entries)}]"
    if callable(raw):
        return f"function {getattr(raw, '__name__', '')}"
    try:
        return repr(float(raw))
    except (TypeError, ValueError, OverflowError):
        return "".join(str(raw).split()).replace("**", "^")
