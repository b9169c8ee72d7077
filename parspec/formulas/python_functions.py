"""Python functions that stand for formulas."""

import inspect
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from parspec.errors import FunctionRefusal, InputError, is_tentative
from parspec.formulas.expression import Formula, call


def python_formula(function: Callable[..., Any], lookup: Callable[[str], Formula]) -> Formula:
    """The function's arguments are named after what they stand for."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(
            "wrap the function in one with named arguments, as lambda x: ..."
        ) from None
    names = [entry.name for entry in parameters if entry.default is entry.empty]

    def by_name(*values: Any) -> Any:
        # Copies, since the function may change its arguments in place.
        arguments = dict(zip(names, map(copy, values), strict=True))
        if not is_tentative():
            return function(**arguments)
        shape = np.broadcast_shapes(*map(np.shape, values))
        try:
            return np.broadcast_to(np.asarray(function(**arguments), float), shape)
        except Exception as error:  # the user's own code may raise anything
            raise FunctionRefusal from error

    return call("a Python function", by_name, *map(lookup, names))
