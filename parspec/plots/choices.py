"""What the user has asked to see."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from parspec.arrays import AXES, BOX_AXES
from parspec.errors import InputError, suggestion
from parspec.output.result import Result, Snapshot, latest_state
from parspec.plots.units import Units

#: The axis across a slice and its coordinate, or None for the whole of a 2D box.
Plane = tuple[int, float] | None


class Choices(NamedTuple):
    names: list[str]
    time: float | None
    number: int | None
    slices: list[str]
    units: Units = Units()

    def shown(self, known: Iterable[str], default: list[str]) -> list[str]:
        for name in self.names:
            if name not in known:
                raise InputError(
                    f"--show {name}: this picture has no such quantity. {suggestion(name, known)}"
                )
        return self.names or default

    def snapshot(self, result: Result, is_latest: bool = False) -> Snapshot:
        """If it `is_latest`, the default may be a checkpoint."""
        snapshots = result.snapshots
        if not snapshots:
            raise InputError(f"{result.folder} has no snapshots")
        if (time := self.time) is not None:
            first, last = snapshots[0].time, snapshots[-1].time
            if not first <= time <= last + 1e-3 * (last - first):
                raise InputError(f"--time {time:g}: the snapshots run from {first:g} to {last:g}")
            return min(snapshots, key=lambda snapshot: abs(snapshot.time - time))
        numbers = {int(snapshot.path.stem): snapshot for snapshot in snapshots}
        if self.number is not None and self.number not in numbers:
            raise InputError(
                f"--snapshot {self.number}: the result has those from {min(numbers)} to "
                f"{max(numbers)}"
            )
        if self.number is not None:
            return numbers[self.number]
        return latest_state(result) if is_latest else snapshots[-1]

    def planes(self, bounds: Sequence[tuple[float, float]]) -> list[Plane]:
        if len(bounds) == 2:
            if self.slices:
                raise InputError("--slice is for 3D results, and this one is 2D")
            return [None]
        planes: list[Plane] = []
        for text in self.slices:
            axis, _, value = text.partition("=")
            try:
                planes.append(((*AXES, *BOX_AXES).index(axis.strip().lower()) % 3, float(value)))
            except ValueError:
                raise InputError(
                    f"--slice {text}: expected an axis and a coordinate, as in y=0.5"
                ) from None
        return planes or [(axis, sum(bounds[axis]) / 2) for axis in (1, 0, 2)]
