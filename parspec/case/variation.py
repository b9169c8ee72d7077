"""The argument of --vary: NAME=FROM:TO for a branch, or NAME=A,B,C for a list of values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parspec.case.reader import Scope, Table
from parspec.case.text import read_value
from parspec.errors import InputError


class Variation(NamedTuple):
    name: str
    #: Numbers, or for a key whatever it takes.
    values: tuple[Any, ...]
    is_range: bool


def plain_value(value: Any) -> float | str:
    """As a cell of a table holds it, which has no comma."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return " ".join(str(value).replace(",", " ").replace('"', "'").split())


def value_text(value: Any) -> str:
    return own if isinstance(own := plain_value(value), str) else f"{own:.8g}"


def named_values(names: Sequence[str], values: Sequence[Any]) -> str:
    return ", ".join(f"{n} = {value_text(own)}" for n, own in zip(names, values, strict=True))


def _of_key(text: str, name: str, listed: str) -> Variation:
    values = read_value(f"[{listed}]")
    if not (values and isinstance(values, list)) or ":" in listed:
        raise InputError(
            f"--vary {text}: a key takes a list of values, as in domain.degree=8,12,16. Only a "
            "parameter takes a range"
        )
    return Variation(name, tuple(values), False)


def parse_variation(text: str) -> Variation:
    name, _, listed = text.partition("=")
    if "." in (name := name.strip().removeprefix("parameters.")):
        return _of_key(text, name, listed)
    is_range = ":" in listed
    words = listed.split(":" if is_range else ",")
    try:
        with np.errstate(all="ignore"):
            values = tuple(Table({}, Scope(2, [], [])).to_number("", word) for word in words)
    except InputError as error:
        raise InputError(f"--vary {text}: expected NAME=FROM:TO or NAME=A,B,C ({error})") from None
    if is_range and (len(values) != 2 or values[0] == values[1]):
        raise InputError(
            f"--vary {text}: a range has two different ends and no step, as in Ra=30:100. For "
            "chosen values, write Ra=30,50,100"
        )
    return Variation(name, values, is_range)
