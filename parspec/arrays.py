"""The types of values on a grid."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A float if uniform in space (on every rank alike), else an array that broadcasts to the nodes.
Value: TypeAlias = float | Array

AXES = "xyz"
#: What a case with a map calls the coordinates of its box. Within formulas they are `AXES` still.
BOX_AXES = ("xi", "eta", "zeta")
#: The names under which formulas know the global node indices. Only `noise` reads them.
INDICES = ("#x", "#y", "#z")
#: Those of the coordinates moved a little into each element, on whose side a jump is then taken.
INSIDE = ("~x", "~y", "~z")

#: The ends of each axis.
Box: TypeAlias = tuple[tuple[float, float], ...]
