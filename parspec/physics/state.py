"""The fields at one time."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parspec.arrays import Array
from parspec.case.names import field_names
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, aligned

NONE = np.zeros(0)


@dataclass(eq=False)
class State:
    """One array of this rank's slabs: the scalars, then the pressure, then the velocity.

    With viscosity the `unprojected` velocity follows, which `brinkman.py` explains. It has no
    names, and only checkpoints keep it. Without viscosity it is the velocity itself.
    """

    fields: Array
    names: list[str]
    time: float = 0.0
    step: int = 0
    #: The length of the step that led here.
    step_size: float = 0.0
    #: For `diagnostics/budgets.py`: what has come in up to this state, which a scheme integrates as
    #: it does the fields; and for an IMEX scheme, the rates at which its flow brings that in.
    totals: Array = field(default_factory=NONE.copy)
    carried: Array = field(default_factory=NONE.copy)
    #: The pressure in each well that has a bore.
    heads: list[float] = field(default_factory=list)
    #: For each `cumulative` of the diagnostics: its value, and then those of its variables.
    integrals: dict[str, list[float]] = field(default_factory=dict)
    #: storage · ∂t p, until the next step is tried. A steady flow stores nothing.
    storing: list[Term] = field(default_factory=list)
    is_steady: bool = False

    def __post_init__(self) -> None:
        count = self.names.index("p")
        self.totals, self.carried = np.asarray(self.totals), np.asarray(self.carried)
        self.scalars, self.pressure = self.fields[:count], self.fields[count]
        self.velocity = self.fields[count + 1 : len(self.names)]
        self.unprojected = self.fields[-len(self.velocity) :]

    @classmethod
    def zero(cls, grid: Grid, scalars: list[str], is_viscous: bool = False) -> "State":
        names = field_names(scalars, grid.dimension)
        return cls(aligned((len(names) + grid.dimension * is_viscous, *grid.shape)), names)

    @classmethod
    def unknown(cls, grid: Grid, scalars: list[str], time: float = 0.0) -> "State":
        """Zeros that take no memory, for what does not depend on the fields."""
        names = field_names(scalars, grid.dimension)
        return cls(np.broadcast_to(0.0, (len(names), *grid.shape)), names, time)

    def named(self) -> dict[str, Array]:
        return dict(zip(self.names, self.fields, strict=False))


#: Earlier states, each with a weight.
Past = Sequence[tuple[float, State]]
