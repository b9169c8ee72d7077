"""The units of `output.units`, in which pictures label and scale their quantities."""

from collections.abc import Collection, Mapping

from parspec.arrays import AXES
from parspec.case.schema import SPEED, Unit, velocity_names
from parspec.plots.style import symbol


def places_in(columns: Collection[str]) -> set[str]:
    """A series has the pressure and the velocity of each probe and well."""
    return {n[2:] for n in columns if n.startswith("p_") and f"ux_{n[2:]}" in columns}


class Units:
    def __init__(self, given: Mapping[str, Unit] = {}) -> None:
        length, time = given.get("length", Unit()), given.get("time", Unit())
        label = f"{length.label}/{time.label}" if length.label and time.label else ""
        speed = given.get("velocity", Unit(label, length.size / time.size))
        wavenumber = Unit(length.label and f"1/{length.label}", 1 / length.size)
        self._known = {
            **dict.fromkeys(AXES, length),
            **{f"k{axis}": wavenumber for axis in AXES},
            **dict.fromkeys(("t", "time", "step_size"), time),
            **dict.fromkeys((*velocity_names(3), SPEED, "max_speed"), speed),
            **given,
        }
        self._places: set[str] = set()
        self.length = length.size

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
        return f"{value / self[name].size:.{digits}g}" + self._written(name, " {}")
