"""Says in the summary and the log when the filter and the clip acted, and how much."""

from collections.abc import Sequence

from parspec.observers.observer import Context, Frame, Observer
from parspec.stepping.stabilisation import Status


class Stabilisation(Observer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._statuses: Sequence[Status] = ()

    def observe(self, frame: Frame) -> None:
        self._statuses = frame.statuses

    def flush(self, to_disk: bool) -> None:
        if to_disk and self._statuses:
            named = zip(self.context.model.transport.names, self._statuses, strict=True)
            self.context.summary.entries["stabilisation"] = {
                name: status.report() for name, status in named if status.first_time is not None
            }

    def finish(self) -> None:
        for name, own in self.context.summary.entries.get("stabilisation", {}).items():
            acts = [
                f"{act} in {own[f'{act}_steps']} steps, by up to {own[f'largest_{act}']:.2g}"
                for act in ("filtered", "clipped")
                if own[f"{act}_steps"]
            ]
            self.context.log.say(
                f"from t = {own['first_time']:.6g} to {own['last_time']:.6g}, {name} was "
                + " and ".join(acts)
            )
