"""Refuses a step whose fields are not finite."""

import math

from parspec.errors import SolverError
from parspec.observers.observer import Frame, Observer


class Finite(Observer):
    def check(self, frame: Frame) -> None:
        found = frame.diagnostics
        means = sum(found[f"mean_{name}"] for name in frame.model.transport.names)
        is_finite = math.isfinite(found["max_speed"] + found["spectral_tail"] + means)
        if self.context.in_time and not is_finite:
            raise SolverError("the fields are no longer finite (NaN)")
