import math
import random

import numpy as np
import pytest
import scipy.special

from parspec import InputError
from parspec.case.reader import Scope, Table, to_seconds
from parspec.formulas.derivative import derivative
from parspec.formulas.expression import Formula
from parspec.formulas.functions import FUNCTIONS, noise
from parspec.formulas.parser import parse
from parspec.formulas.printing import formula_text

X, Y = np.random.default_rng(0).uniform(0.1, 0.9, (2, 40))


@np.errstate(all="ignore")
def read(text):
    return Table({}, Scope(2, ["T"], [])).to_formula("key", text, {"x", "y", "t", "T"})


def random_formula(generator, depth):
    """Text without needless brackets, so that precedence is tested too."""
    if depth == 0:
        return generator.choice(["x", "y", "x", "y", "pi", "2.", "0.5", "1e-1", ".25"])
    a, b, c = (random_formula(generator, generator.randrange(depth)) for _ in range(3))
    return generator.choice(
        [
            *(f"{a} {sign} {b}" for sign in "+-*/"),
            f"({a})",
            f"-{a}",
            f"x**({a})*y**-0.5**2",
            f"{generator.choice(['sin', 'cos', 'tanh', 'abs', 'arctan'])}({a})",
            f"maximum({a}, {b})",
            f"where({a} < {b}, {c}, x)",
        ]
    )


@pytest.mark.parametrize("seed", range(10))
def test_random_formulas_have_numpys_values(seed):
    generator, compared = random.Random(seed), 0
    for _ in range(60):
        text = random_formula(generator, 5) + " + 0*x"
        with np.errstate(all="ignore"):
            try:
                expected = eval(text, vars(np) | {"x": X, "y": Y})
                formulas = [read(spelling) for spelling in (text, text.replace("**", "^"))]
            except (ZeroDivisionError, InputError):  # a constant part is not finite
                continue
            formulas.append(formulas[0].bind({"x": X}))
            for formula in formulas:
                np.testing.assert_allclose(
                    formula({"x": X, "y": Y}), expected, rtol=1e-9, atol=1e-12
                )
            shown = formula_text(formulas[0])
            assert formula_text(read(shown)) == shown
        compared += 1
    assert compared > 50


@pytest.mark.parametrize(
    "name", [name for name, (_, count) in FUNCTIONS.items() if count == 1 and name != "noise"]
)
def test_each_function_has_the_value_that_math_gives(name):
    reference = {"abs": abs, "sign": lambda v: v / abs(v)}.get(name) or getattr(math, name)
    points = X + (name == "acosh")
    np.testing.assert_allclose(
        read(f"{name}(x)")({"x": points}), list(map(reference, points)), rtol=1e-13
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1d-3 + 1D2", 100.001),
        ("−2 × 3", -6),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("SIN(Pi/2) + π", 1 + math.pi),
        ("007", 7),
        ("(1 < 2) + (2 < 3)", 2),
        ("1 < 3 < 2", 0),
        ("1 < 2 & 3 < 2 | not 0", 1),
        ("mod(-1, 3) + hypot(3, 4) + min(1, 2) + atan2(0, 1)", 8),
        ("erfc(0.5)", scipy.special.erfc(0.5)),
    ],
)
def test_spellings(text, expected):
    assert read(text).value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"2\*x"),
        ("2(x + 1)", r"2\*\("),
        ("x(1 + y)", r"x\*\("),
        ("0,5", "decimal point"),
        ("sin(0,5)", "decimal point"),
        ("9**9**9", "exponent above"),
        ("x**1e9", "exponent above"),
        ("1/0", "finite"),
        ("1e999", "finite"),
        ('__import__("os")', "not allowed"),
        ("x.real", "not allowed"),
        ("[x]", "not allowed"),
        ("x if y else 1", "operator is missing"),
        ("sin(*x)", "cannot read"),
        ("sin(x)(y)", "operator is missing"),
        ("(x", "parentheses"),
        ("", "not a complete"),
        ("x + C", r"no \[solute\]"),
        ("z", "2D"),
        ("X", "Did you mean 'x'"),
        ("noise(x)", "seed"),
        ("x+" * 6000 + "x", "10000 characters"),
        ("(" * 500 + "x" + ")" * 500, "150 operations deep"),
        ("-" * 9000 + "x", "150 operations deep"),
        ("x+" * 4000 + "x", "150 operations deep"),
        ("x<" * 4000 + "x", "150 operations deep"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_random_text_is_parsed_or_refused_but_never_crashes():
    generator, outcomes = random.Random(1), set()
    pieces = [*"xy12.,()+-*/^<>=&| ", "sin", "where", "not", "**", "e", "lambda", "\\", "\n", "٣"]
    with np.errstate(all="ignore"):
        for _ in range(5000):
            try:
                outcomes.add(
                    type(read("".join(generator.choices(pieces, k=generator.randrange(1, 8)))))
                )
            except InputError:
                outcomes.add(InputError)
    assert outcomes == {Formula, InputError}


def test_parts_are_evaluated_only_when_their_inputs_change():
    calls = []

    def lookup(name):
        if name in "xt":
            return Formula("spy", None, lambda v: calls.append(name) or v, (Formula(name),))
        return Formula(name)

    bound = parse("sin(x)*T + cos(t)", lookup, 2).bind({"x": X})
    for time in (0.0, 0.0, 1.0):
        value = bound({"t": time, "T": Y})
    np.testing.assert_allclose(value, np.sin(X) * Y + np.cos(1))
    assert calls == ["x", "t", "t"]


def test_noise_is_uniform_and_uncorrelated():
    i, j = np.arange(300), np.arange(300)[:, None]
    a, b = noise(1.0, i, j), noise(2.0, i, j)
    assert -1 < a.min() < -0.999 and 0.999 < a.max() < 1
    assert abs(a.mean()) < 0.01 and a.var() == pytest.approx(1 / 3, abs=0.01)
    for other in (b, a.T, np.roll(a, 1, 0), np.roll(a, 1, 1)):
        assert abs(np.mean(a * other)) < 0.01


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        (90, 90),
        ("30m", 1800),
        ("1h30m", 5400),
        ("2 hours", 7200),
        ("1:02:03", 3723),
        ("1-00:00:01", 86401),
        ("5:00", 300),
    ],
)
def test_durations(text, seconds):
    assert to_seconds(text) == seconds


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"{name}({'1 + ' * (name == 'acosh')}T*x)"
            for name, (_, n) in FUNCTIONS.items()
            if n == 1 and name != "noise"
        ),
        *(f"{name}(T^2, 0.3 + T*x/7)" for name, (_, n) in FUNCTIONS.items() if n == 2),
        "where(T > x, T^T, -x/T) + (T < 0.5) - (+T)",
    ],
)
def test_derivatives_agree_with_differences(text):
    formula = read(text)
    ahead, behind = (formula({"x": X, "T": Y + h}) for h in (1e-6, -1e-6))
    slope = derivative(formula, "T")({"x": X, "T": Y})
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-7)


def test_the_derivative_of_a_formula_that_is_bound_to_the_nodes():
    x, T = np.array([1.0, 2.0]), Formula("T")
    bound = (Formula("x") * (Formula("x") * T)).bind({"x": x})
    np.testing.assert_array_equal(derivative(bound, "T")({"T": 3.0}), x**2)
