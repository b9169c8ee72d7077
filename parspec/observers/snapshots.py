"""Writes the snapshots, and their index for ParaView."""

from collections.abc import Mapping
from typing import Any

from parspec.case.names import PSI
from parspec.diagnostics.measurement import profiles
from parspec.model.model import Model
from parspec.observers.observer import Context, Frame, Observer
from parspec.output import files
from parspec.output.checkpoints import sealed_rock
from parspec.output.format import Header
from parspec.output.xdmf import Index
from parspec.parallel.collective import on_root
from parspec.parallel.runtime import writing_output
from parspec.physics.state import State


class Snapshots(Observer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._count: int = context.memory.get("snapshots", 0)

        def open_index() -> None:
            self._index = Index(context.folder, files.FIELDS, context.model.case.title)
            if context.resumed:
                self._index.write()

        on_root(context.model.comm, open_index)

    def observe(self, frame: Frame) -> None:
        if frame.is_output:
            self.write(frame.model, frame.state, frame.attributes)

    def write(self, model: Model, state: State, attributes: Mapping[str, float] = {}) -> None:
        path = files.numbered_path(self.context.folder / files.FIELDS, self._count)

        case = model.case
        extras = (PSI,) * case.has_psi

        def index() -> None:
            self._index.add(path, Header(case.domain, state.names, state.time, state.step, extras))
            self._index.write()

        with writing_output():
            means = profiles(model, state) if model.case.output.profiles else {}
            small = {f"profile_{name}": mean for name, mean in means.items()}
            small |= sealed_rock(model)
            attributes = {**attributes, "motionless": int(model.is_at_rest(state))}
            more = {name: model.stream_function(state) for name in extras}
            self.context.writer.write(path, model.grid, state, more, small, attributes)
            on_root(model.comm, index)
        self._count += 1

    def memory(self) -> dict[str, Any]:
        return {"snapshots": self._count}
