"""The argument of --vary: NAME=FROM:TO for a branch, or NAME=A,B,C for a list of values."""

from typing import NamedTuple

import numpy as np

from parspec.case.reader import Scope, Table
from parspec.errors import InputError


class Variation(NamedTuple):
    name: str
    values: tuple[float, ...]
    is_range: bool


def parse_variation(text: str) -> Variation:
    name, _, listed = text.partition("=")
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
    return Variation(name.strip(), values, is_range)
