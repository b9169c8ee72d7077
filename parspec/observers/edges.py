"""Warns of a record or a probe that lies on an edge between two elements, whose sides differ."""

from dataclasses import replace

import numpy as np

from parspec.case.names import FIELD, velocity_names
from parspec.case.schema import Record
from parspec.diagnostics.records import Sampler, side_of_domain, side_taken
from parspec.formulas.discontinuities import sided
from parspec.formulas.expression import Formula
from parspec.observers.observer import Frame, Observer
from parspec.parallel.collective import agreed

#: The sides differ by more than this part of their own size, and of the largest anywhere.
_OF_OWN, _OF_LARGEST = 0.1, 1e-3


class Edges(Observer):
    def observe(self, frame: Frame) -> None:
        case, dimension = frame.model.case, frame.model.grid.dimension
        if not frame.is_output or (self.context.in_time and not frame.earlier):
            return
        for record in case.records:
            mend = f'Choose one by records.{record.name}.side = "above" or "below"'
            self._compare(frame, f"records.{record.name}", record, mend)
        flow = {name: Formula(FIELD + name) for name in velocity_names(dimension)}
        for name, place in (
            case.output.probes.items() if not frame.model.is_at_rest(frame.state) else ()
        ):
            record = Record(name, flow, dict(enumerate(place)), (), (), 0.0, None)
            self._compare(
                frame, f"output.probes.{name}", record, "Move it to the side that is meant"
            )

    def _compare(self, frame: Frame, key: str, record: Record, mend: str) -> None:
        grid = frame.model.grid
        for a, at in record.at.items():
            is_chosen = a in record.sides or record.is_straight or side_of_domain(grid, a, at)
            if is_chosen or not (side := side_taken(grid.axes[a], at)):
                continue
            other = replace(
                record, sides=record.sides | {a: "above" if side == "below" else "below"}
            )
            samples = [Sampler(grid, own)(frame.view) for own in (record, other)]
            samples = [{name: np.nan_to_num(own[name]) for name in own} for own in samples]
            for name, formula in record.show.items():
                everywhere = grid.filled(sided(formula).bind(grid.variables)(frame.view.variables))
                floor = _OF_LARGEST * grid.largest(np.abs(everywhere) + np.zeros(grid.shape))
                sizes = [float(np.abs(own[name]).max()) if own else 0.0 for own in samples]
                gap = (
                    float(np.abs(samples[0][name] - samples[1][name]).max()) if samples[0] else 0.0
                )
                if agreed(grid.comm, gap > max(_OF_OWN * max(sizes), floor)):
                    self.context.log.warn(
                        f"{key} lies on the edge {grid.domain.coordinates[a]} = {at:g}, where "
                        f"{name} jumps. It takes the side {side}, where that reaches "
                        f"{sizes[0]:.4g}, against {sizes[1]:.4g} on the other. {mend}",
                        topic=(Edges, key),
                    )
