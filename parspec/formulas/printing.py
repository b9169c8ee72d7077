"""A formula as text."""

from parspec.formulas.expression import Formula

#: For each operator, its sign and how tightly it binds.
_INFIX = {
    "Or": (" or ", 1),
    "And": (" and ", 2),
    **{
        name: (f" {sign} ", 4)
        for name, sign in {
            "Lt": "<",
            "LtE": "<=",
            "Gt": ">",
            "GtE": ">=",
            "Eq": "==",
            "NotEq": "!=",
        }.items()
    },
    "Add": (" + ", 5),
    "Sub": (" - ", 5),
    "Mult": ("*", 6),
    "Div": ("/", 6),
    "Pow": ("^", 8),
}
_PREFIX = {"Not": ("not ", 3), "USub": ("-", 7), "UAdd": ("+", 7)}


def formula_text(formula: Formula, binding: int = 0) -> str:
    """With the parameters' values put in. It is bracketed if it binds less than `binding`."""
    name, parts = formula.name, formula.arguments
    if formula.function is None:
        text = name or f"{formula.value:.10g}"
        strength = 7 if text.startswith("-") else 9
    elif name in _INFIX:
        sign, strength = _INFIX[name]
        left = strength + (name == "Pow" or strength == 4)
        text = formula_text(parts[0], left) + sign + formula_text(parts[1], strength + 1)
    elif name in _PREFIX:
        sign, strength = _PREFIX[name]
        text = sign + formula_text(parts[0], strength)
    elif formula.is_opaque:
        text, strength = f"<{'from [exact]' if name == 'exact' else name}>", 9
    else:
        shown = parts[:1] if name == "noise" else parts
        text, strength = f"{name}({', '.join(map(formula_text, shown))})", 9
    return f"({text})" if strength < binding else text
