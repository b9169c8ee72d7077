"""The units of `output.units`, in which pictures label and scale their quantities."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import dates

from parspec.arrays import AXES, Array
from parspec.case.names import SPEED, velocity_names
from parspec.case.schema import Unit
from parspec.data.dates import SECONDS_IN, Calendar, shown
from parspec.output.result import Result, swept_names, swept_values
from parspec.plots.style import symbol


def places_in(columns: Collection[str]) -> set[str]:
    """A series has the pressure and the velocity of each probe and well."""
    return {n[2:] for n in columns if n.startswith("p_") and f"ux_{n[2:]}" in columns}


class Units:
    def __init__(self, given: Mapping[str, Unit] = {}, calendar: Calendar | None = None) -> None:
        #: Times are shown as dates if the case has one, unless `output.units` gives them a unit.
        self._calendar = (
            calendar if calendar and calendar.start is not None and "time" not in given else None
        )
        length, time = given.get("length", Unit()), given.get("time", Unit())
        label = f"{length.label}/{time.label}" if length.label and time.label else ""
        speed = given.get("velocity", Unit(label, length.size / time.size))
        wavenumber = Unit(length.label and f"1/{length.label}", 1 / length.size)
        self._known = {
            **dict.fromkeys((*AXES, "s"), length),
            **{f"k{axis}": wavenumber for axis in AXES},
            **dict.fromkeys(("t", "time", "step_size"), time),
            **dict.fromkeys((*velocity_names(3), SPEED, "max_speed"), speed),
            **given,
        }
        self._places: set[str] = set()
        self.length, self.has_dates = length.size, bool(self._calendar)

    def know_places(self, columns: Mapping[str, object]) -> None:
        self._places = places_in(columns)

    def __getitem__(self, name: str) -> Unit:
        """A field's mean, and its value at a probe or a well, have its unit."""
        fields = (name.removesuffix(f"_{place}") for place in self._places)
        tried = (name, name.removeprefix("mean_"), *fields)
        return next((self._known[own] for own in tried if own in self._known), Unit())

    def _written(self, name: str, form: str) -> str:
        label = self[name].label.replace("$", r"\$")
        return form.format(label) if label else ""

    def label(self, name: str, text: str = "") -> str:
        """For an axis or a colour bar: the name or a `text`, and the unit."""
        return (text or symbol(name)) + self._written(name, " ({})")

    def value(self, name: str, value: float, digits: int = 6) -> str:
        if name == "t" and self._calendar:
            return shown(self._calendar.seconds(value))
        return f"{value / self[name].size:.{digits}g}" + self._written(name, " {}")

    def times(self, values: Array) -> Array:
        """For an axis that `mark_times` then labels."""
        if self._calendar:  # Matplotlib counts days since 1970
            return np.asarray(self._calendar.seconds(values)) / SECONDS_IN["day"]
        return values / self["t"].size

    def mark_times(self, axis: Any) -> None:
        axis.set_label_text("" if self._calendar else self.label("t"))
        if self._calendar:
            axis.set_major_locator(locator := dates.AutoDateLocator())
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def point_text(result: Result, point: int, units: Units, names: Sequence[str] | None = None) -> str:
    """The values that a sweep has varied, or some of them, at one of its points."""
    values = {
        n: swept_values(result, n)[point] for n in (swept_names(result) if names is None else names)
    }
    return ", ".join(
        f"{n} = {v if isinstance(v, str) else units.value(n, v)}" for n, v in values.items()
    )
