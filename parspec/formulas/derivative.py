"""Exact derivatives of formulas, by the chain rule on their trees."""

import math
from functools import cache

from parspec.formulas.expression import ONE, ZERO, Formula, call, number, plus, substituted, times
from parspec.formulas.functions import FUNCTIONS
from parspec.formulas.parser import parse

#: The partial derivatives with respect to the arguments a and b. A kink takes the mean slope.
_PARTIALS = {
    "Add": ("1", "1"),
    "Sub": ("1", "-1"),
    "Mult": ("b", "a"),
    "Div": ("1/b", "-a/b/b"),
    "Pow": ("b*a^(b - 1)", "a^b*log(a)"),
    "UAdd": ("1",),
    "USub": ("-1",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1/cos(a)^2",),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1/cosh(a)^2",),
    "asin": ("1/sqrt(1 - a^2)",),
    "acos": ("-1/sqrt(1 - a^2)",),
    "atan": ("1/(1 + a^2)",),
    "asinh": ("1/hypot(a, 1)",),
    "acosh": ("1/sqrt(a^2 - 1)",),
    "atanh": ("1/(1 - a^2)",),
    "exp": ("exp(a)",),
    "log": ("1/a",),
    "log10": ("1/(a*log(10))",),
    "sqrt": ("0.5/sqrt(a)",),
    "erf": ("2/sqrt(pi)*exp(-a^2)",),
    "erfc": ("-2/sqrt(pi)*exp(-a^2)",),
    "abs": ("sign(a)",),
    "atan2": ("b/(a^2 + b^2)", "-a/(a^2 + b^2)"),
    "hypot": ("a/hypot(a, b)", "b/hypot(a, b)"),
    "min": ("(1 - sign(a - b))/2", "(1 + sign(a - b))/2"),
    "max": ("(1 + sign(a - b))/2", "(1 - sign(a - b))/2"),
    "mod": ("1", "-floor(a/b)"),
    # Those of `ramps.py`:
    "ramp": ("(0 < a < b)/(b + (b == 0))", "0"),
    "soft": ("1",),
}
#: These only jump, or are held constant.
STEPS = frozenset("Lt LtE Gt GtE Eq NotEq And Or Not sign floor ceil held".split())


class Opaque(Exception):
    """The formula passes the variable to a Python function."""


@cache
def _template(text: str) -> Formula:
    return parse(text, lambda name: number(math.pi) if name == "pi" else Formula(name), 2)


def derivative(formula: Formula, name: str) -> Formula:
    """∂ formula / ∂ name. Raises Opaque if it cannot be known."""
    return Derivative(name)(formula)


class Derivative:
    """With respect to one variable. A part that several formulas share is differentiated once."""

    def __init__(self, name: str) -> None:
        self._name, self._known = name, dict[Formula, Formula]()

    def __call__(self, formula: Formula) -> Formula:
        if self._name not in formula.variables or (formula.function and formula.name in STEPS):
            return ZERO
        if formula.function is None:
            return ONE
        if formula not in self._known:
            self._known[formula] = self._of_call(formula)
        return self._known[formula]

    def _of_call(self, formula: Formula) -> Formula:
        name, arguments = formula.name, formula.arguments
        if not (formula.rule or name == "where" or name in _PARTIALS):
            raise Opaque
        inner = list(map(self, arguments[name == "where" :]))
        if all(slope.is_zero for slope in inner):
            return ZERO
        if formula.rule:
            return formula.rule(arguments, inner)
        if name == "where":
            return call("where", FUNCTIONS["where"][0], arguments[0], *inner)
        named = dict(zip("ab", arguments, strict=False))
        return plus(
            *(
                times(substituted(_template(partial), named.__getitem__), slope)
                for partial, slope in zip(_PARTIALS[name], inner, strict=True)
                if not slope.is_zero
            )
        )
