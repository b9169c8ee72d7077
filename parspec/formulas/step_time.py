"""The time at the end of a step, which knows the stretch that the step covers."""

from collections.abc import Hashable

#: Intervals of time, the latest first: each one's share in a mean, its start and its end.
Window = tuple[tuple[float, float, float], ...]


class StepTime(float):
    """A rate takes its mean over the `window`. All other data are taken at the time `seen`, which
    on a jump is just before it.
    """

    window: Window
    seen: float

    @classmethod
    def of(cls, time: float, window: Window, seen: float) -> "StepTime":
        own = cls(time)
        own.window, own.seen = window, seen
        return own


def for_formulas(time: float) -> float:
    """What they know as t."""
    if isinstance(time, StepTime) and time.seen != time:
        return StepTime.of(time.seen, time.window, time.seen)
    return time


def identity(time: float) -> Hashable:
    """What a value that depends on the time can be kept under."""
    return (float(time), time.window) if isinstance(time, StepTime) else time
