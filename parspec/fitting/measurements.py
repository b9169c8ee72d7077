"""The observations of a case as one list of numbers, and a run's values at their times."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Case
from parspec.errors import InputError
from parspec.stepping.replay import Plan

#: A cubic errs by less than a step of any scheme.
_STENCIL = 4
#: A reading this little beyond the run's end, as a part of it, differs from it by rounding.
_ROUNDING = 1e-9


class Measurements:
    def __init__(self, case: Case) -> None:
        if not (observations := case.observations):
            raise InputError(
                "there is nothing to fit to. Add [observations.NAME], with the keys of and file, "
                "or of and value"
            )
        lacking = [own.name for own in observations if own.error is None]
        if 0 < len(lacking) < len(observations):
            raise InputError(
                f"observations.{lacking[0]}.error is missing. The errors weigh the observations "
                "against one another, so give one for each, or for none"
            )
        self.has_errors, self.names = not lacking, [own.name for own in observations]
        self.is_steady = all(own.times is None for own in observations) and not case.unsteady_keys
        end = 0.0 if self.is_steady else case.timing("a fit to observations in time").end
        self.warnings, rows = list[str](), []
        for k, own in enumerate(observations):
            times = np.full(len(own.values), end) if own.times is None else own.times
            inside = (times >= 0) & (times <= end * (1 + _ROUNDING))
            span = f"of the run, which goes from t = 0 to time.end = {end:g}"
            if not inside.any():
                raise InputError(
                    f"observations.{own.name}: its times, from {times.min():g} to "
                    f"{times.max():g}, are all outside those {span}"
                )
            if not inside.all():
                self.warnings.append(
                    f"observations.{own.name}: {np.sum(~inside)} of its {len(times)} values are "
                    f"left out, since their times are outside those {span}"
                )
            columns = np.broadcast_arrays(k, np.minimum(times, end), own.values, own.error or 1.0)
            rows.append(np.array(columns)[:, inside])
        #: For each value: the number of its observation, its time, itself, and its error or 1.
        self.owners, self.times, self.values, self.errors = np.concatenate(rows, axis=1)

    def rows(self, predicted: Array) -> Iterator[dict[str, Any]]:
        columns = self.owners, self.times, self.values, predicted
        for owner, time, value, model in np.transpose(columns).tolist():
            row = {"observation": self.names[int(owner)]} | (
                {} if self.is_steady else {"time": time}
            )
            yield row | {"measured": value, "model": model, "residual": value - model}

    def of_run(self, plan: Plan, series: Array) -> Array:
        """From the value of each observation at each of the plan's times.

        No polynomial reaches across a jump, and the time of a jump belongs to what came before.
        """
        times, steps = np.asarray(plan.times), len(plan.restarts)
        ends = np.clip(np.searchsorted(times, self.times * (1 - _ROUNDING)), 0, steps)
        # The first state after each jump. The start is one, since its data may disagree.
        firsts = np.unique([0, 1, *(1 + np.flatnonzero(plan.restarts)), steps + 1])
        piece = np.searchsorted(firsts, ends, "right") - 1
        low, high = firsts[piece], firsts[piece + 1]
        low = np.where(high - low == 1, np.maximum(low - 1, 0), low)
        count = np.minimum(high - low, _STENCIL)
        first, found = np.clip(ends - _STENCIL // 2, low, high - count), np.zeros(len(ends))
        nodes = np.minimum(first + np.arange(_STENCIL)[:, None], steps)
        for j, node in enumerate(nodes):
            weight = 1.0 * (j < count)
            for k in set(range(_STENCIL)) - {j}:
                used, other = max(j, k) < count, times[nodes[k]]
                weight[used] *= (self.times - other)[used] / (times[node] - other)[used]
            found += weight * series[node, self.owners.astype(int)]
        return found
