"""The observers of every command, which are called in this order."""

from typing import Any

from parspec.observers.budgets import Budgets
from parspec.observers.defaults import Inertia, UnstatedInflow
from parspec.observers.dry_wells import DryWells
from parspec.observers.edges import Edges
from parspec.observers.finite import Finite
from parspec.observers.inflow import Inflow
from parspec.observers.instability import Instability
from parspec.observers.observer import Context, Frame, Observer, joined
from parspec.observers.progress import ProgressLog
from parspec.observers.records import Records
from parspec.observers.resolution import Bounds, Resolution
from parspec.observers.series import Series
from parspec.observers.snapshots import Snapshots
from parspec.observers.stabilisation import Stabilisation
from parspec.observers.survey import Survey
from parspec.parallel.runtime import writing_output

OBSERVERS: list[type[Observer]] = [
    Instability,
    Inflow,
    Finite,
    DryWells,
    Series,
    Records,
    Snapshots,
    Resolution,
    Bounds,
    Edges,
    Inertia,
    UnstatedInflow,
    Stabilisation,
    Budgets,
    ProgressLog,
]


class Observers(Observer):
    """All of them as one."""

    def __init__(self, context: Context, is_level: bool = False) -> None:
        """A level of `--accuracy` is surveyed for the next, and not warned of."""
        super().__init__(context)
        kinds = [Survey if is_level and kind is Resolution else kind for kind in OBSERVERS]
        self._all = [kind(context) for kind in kinds]
        self._checking = [own for own in self._all if type(own).check is not Observer.check]
        self._observing = [own for own in self._all if type(own).observe is not Observer.observe]

    def check(self, frame: Frame) -> None:
        self.is_suspect = False
        for observer in self._checking:
            observer.check(frame)
            self.is_suspect |= observer.is_suspect

    def observe(self, frame: Frame) -> None:
        for observer in self._observing:
            observer.observe(frame)

    def memory(self) -> dict[str, Any]:
        return joined(observer.memory() for observer in self._all)

    def flush(self, to_disk: bool) -> None:
        with writing_output():
            for observer in self._all:
                observer.flush(to_disk)

    def finish(self) -> None:
        for observer in self._all:
            observer.finish()
