"""Parses a formula against a list of allowed syntax. The text is never executed."""

import ast
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from parspec.arrays import AXES, INDICES
from parspec.errors import InputError
from parspec.formulas.expression import Formula, call, number
from parspec.formulas.functions import ALIASES, FUNCTIONS, OPERATORS
from parspec.formulas.python_functions import python_formula

MAX_LENGTH = 10_000
MAX_DEPTH = 150
MAX_EXPONENT = 1000
#: The limit of Python's own parser.
_MOST_PARENTHESES = 200

Lookup = Callable[[str], Formula]


class Argument(NamedTuple):
    """Of a special form, which decides itself what the names in it stand for."""

    #: If it is a bare name.
    word: str
    build: Callable[[Lookup], Formula]


#: By name: functions that take their arguments unbuilt, and the lookup in force around them.
Forms = Mapping[str, Callable[[list[Argument], Lookup], Formula]]

_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/"}
    | {"π": "pi", "²": "^2", "³": "^3", "≤": "<=", "≥": ">=", "\u200b": ""}
)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^<>(),&|])"
    r"|(?P<other>\S)"
)
_SPELLING = {"^": "**", "&": "and", "|": "or"}
KEYWORDS = ("and", "or", "not")


def parse(
    text: str,
    lookup: Lookup,
    dimension: int,
    forms: Forms | None = None,
    may_be_infinite: bool = False,
) -> Formula:
    """The tree of `text`. `lookup` gives what a name stands for, or raises InputError."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula may have {MAX_LENGTH} characters; this has {len(text)}")
    source, leaves = _tokens(text.translate(_TYPOGRAPHY))
    depths = accumulate((sign == "(") - (sign == ")") for sign in source)
    if max(depths, default=0) > _MOST_PARENTHESES:
        raise _too_deep()
    try:
        tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except SyntaxError:
        unbalanced = text.count("(") != text.count(")")
        reason = "its parentheses do not match" if unbalanced else "it is not a complete formula"
        raise InputError(f"cannot read {quoted(text)}: {reason}") from None
    return _Builder(text, leaves, lookup, dimension, forms or {}, may_be_infinite).build(tree, 0)


def from_callable(function: Callable[..., Any], lookup: Lookup) -> Formula:
    return _settled(python_formula(function, lookup), "the function")


def quoted(text: object) -> str:
    """`text` as a message shows it."""
    shown = repr(text)
    return shown if len(shown) < 70 else f"{shown[:60]}..."


def _too_deep() -> InputError:
    return InputError(f"the formula nests more than {MAX_DEPTH} operations deep")


def _tokens(text: str) -> tuple[str, list[str | float]]:
    """Python source for the formula, in which v0, v1, ... stand for its names and numbers."""
    source: list[str] = []
    leaves: list[str | float] = []
    before = ""  # the last token, if it ended an operand
    for match in _TOKEN.finditer(text):
        kind, token = match.lastgroup, match.group()
        if kind == "other":
            raise InputError(f"cannot read {quoted(text)}: {token!r} is not allowed in a formula")
        leaf = kind != "sign" and token not in KEYWORDS
        if before and (leaf or (token == "(" and not before.isidentifier())):
            if kind == "number" and before[0].isdigit():
                raise InputError(f"cannot read {quoted(text)}: write a number without spaces")
            raise InputError(
                f"cannot read {quoted(text)}: an operator is missing; "
                f"for a product write {before}*{token}"
            )
        before = token if leaf or token == ")" else ""
        if leaf:
            source.append(f"v{len(leaves)}")
            leaves.append(float(token.lower().replace("d", "e")) if kind == "number" else token)
        else:
            source.append(_SPELLING.get(token, token))
    return " ".join(source), leaves


def _settled(formula: Formula, shown: str, may_be_infinite: bool = False) -> Formula:
    """Replace a formula without variables by its value."""
    if formula.variables:
        return formula
    value = float(formula({}))
    if not (math.isfinite(value) or (may_be_infinite and value > 0)):
        raise InputError(f"{shown} does not give a finite number")
    return number(value)


@dataclass
class _Builder:
    _text: str
    _leaves: list[str | float]
    _lookup: Lookup
    _dimension: int
    _forms: Forms
    _may_be_infinite: bool

    def _settled(self, formula: Formula) -> Formula:
        return _settled(formula, quoted(self._text), self._may_be_infinite)

    def _argument(self, node: ast.expr, depth: int) -> Argument:
        word = str(self._leaves[int(node.id[1:])]) if isinstance(node, ast.Name) else ""
        return Argument(word, lambda lookup: replace(self, _lookup=lookup).build(node, depth + 1))

    def build(self, node: ast.expr, depth: int) -> Formula:
        if depth > MAX_DEPTH:
            raise _too_deep()

        def parts(*children: ast.expr) -> list[Formula]:
            return [self.build(child, depth + 1) for child in children]

        match node:
            case ast.Name():
                leaf = self._leaves[int(node.id[1:])]
                if isinstance(leaf, str):
                    return self._lookup(leaf)
                return self._settled(number(leaf))
            case ast.UnaryOp():
                return self._operate(node.op, *parts(node.operand))
            case ast.BinOp():
                return self._operate(node.op, *parts(node.left, node.right))
            case ast.BoolOp():
                return self._chain(node.op, parts(*node.values))
            case ast.Compare():
                pairs = zip(node.ops, pairwise(parts(node.left, *node.comparators)), strict=True)
                return self._chain(ast.And(), [self._operate(sign, *pair) for sign, pair in pairs])
            case ast.Call(func=ast.Name() as function, keywords=[]):
                name = str(self._leaves[int(function.id[1:])])
                if form := self._forms.get(name.lower()):
                    return form([self._argument(part, depth) for part in node.args], self._lookup)
                return self._call(name, parts(*node.args))
        raise InputError(f"cannot read {quoted(self._text)}{self._comma_hint()}")

    def _comma_hint(self) -> str:
        if re.search(r"\d,\d", self._text):
            return ": write a decimal point (0.5), not a comma, and no thousands separator"
        return ""

    def _chain(self, operator: ast.AST, operands: list[Formula]) -> Formula:
        if len(operands) > MAX_DEPTH:
            raise _too_deep()
        return reduce(lambda left, right: self._operate(operator, left, right), operands)

    def _operate(self, operator: ast.AST, *operands: Formula) -> Formula:
        name = type(operator).__name__
        if name == "Pow" and abs(operands[1].value or 0) > MAX_EXPONENT:
            raise InputError(f"{quoted(self._text)} has an exponent above {MAX_EXPONENT}")
        return self._settled(call(name, OPERATORS[name], *operands))

    def _call(self, spelling: str, arguments: list[Formula]) -> Formula:
        name = ALIASES.get(spelling.lower(), spelling.lower())
        if name not in FUNCTIONS:
            raise InputError(
                f"'{spelling}' is not a function. For a product write {spelling}*(...). "
                f"The functions are {', '.join([*FUNCTIONS, *self._forms])}"
            )
        function, count = FUNCTIONS[name]
        if len(arguments) != count:
            raise InputError(
                f"{name} takes {count} argument{'s' * (count > 1)}, "
                f"not {len(arguments)}{self._comma_hint()}"
            )
        if name == "noise":
            if arguments[0].variables:
                raise InputError("the seed of noise must be a number")
            self._lookup(AXES[0])  # noise belongs only where position does
            arguments += [Formula(index) for index in INDICES[: self._dimension]]
        return self._settled(call(name, function, *arguments))
