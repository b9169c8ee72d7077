"""The fields at one time."""

from dataclasses import dataclass

from parspec.arrays import Array
from parspec.case.schema import field_names
from parspec.grid.grid import Grid
from parspec.grid.pointwise import aligned


@dataclass(eq=False)
class State:
    """One array of this rank's slabs: the scalars, then the pressure, then the velocity."""

    fields: Array
    names: list[str]
    time: float = 0.0
    step: int = 0
    #: The length of the step that led here.
    step_size: float = 0.0

    def __post_init__(self) -> None:
        count = self.names.index("p")
        self.scalars, self.pressure = self.fields[:count], self.fields[count]
        self.velocity = self.fields[count + 1 :]

    @classmethod
    def zero(cls, grid: Grid, scalars: list[str]) -> "State":
        names = field_names(scalars, grid.dimension)
        return cls(aligned((len(names), *grid.shape)), names)

    def named(self) -> dict[str, Array]:
        return dict(zip(self.names, self.fields, strict=True))
