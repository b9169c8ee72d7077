"""Shows how far a run has come, and after its first step which methods solve it."""

from parspec.observers.observer import Frame, Observer


class ProgressLog(Observer):
    _has_begun = False

    def observe(self, frame: Frame) -> None:
        state, model, log = frame.state, frame.model, self.context.log
        if not (frame.earlier and model.case.time):
            return
        if not self._has_begun:
            self._has_begun = True
            used = {name: own.methods for name, own in model.counts.items() if own.solves}
            log.say("; ".join(f"{name}: {' and '.join(methods)}" for name, methods in used.items()))
        log.progress(state.time / model.case.time.end, state.time, state.step, frame.is_output)
