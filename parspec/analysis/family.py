"""The steady problems of one case at different values of one parameter."""

from parspec.analysis.steady_problem import SteadyProblem, conserved_means
from parspec.case.load import with_parameter
from parspec.case.schema import Case
from parspec.errors import InputError, SolverError, suggestion
from parspec.physics.model import Model

_KEPT = 2


def require_parameter(case: Case, name: str) -> None:
    if name not in case.parameters:
        raise InputError(f"the case has no parameter '{name}'. {suggestion(name, case.parameters)}")
    if f"parameters.{name}" not in case.identity:
        raise InputError(
            f"the equations do not depend on the parameter {name}, so varying it does nothing"
        )


class Family:
    """Any part of the case may depend on the parameter, the box too. The nodes stay the same."""

    def __init__(self, model: Model, name: str, means: dict[int, float], from_case: bool) -> None:
        """If `from_case`, the conserved means are those of the initial fields at each value."""
        self._from_case = from_case and bool(means)
        self.model, self.name, self._means = model, name, means
        self._problems: dict[float, SteadyProblem] = {}

    def at(self, value: float) -> SteadyProblem:
        """The problem stays usable until two other values have been asked for."""
        problem = self._problems.pop(value, None) or self._build(value)
        self._problems[value] = problem
        while len(self._problems) > _KEPT:
            self._problems.pop(next(iter(self._problems))).model.close()
        return problem

    def _build(self, value: float) -> SteadyProblem:
        try:
            case = with_parameter(self.model.case, self.name, float(value))
        except InputError as error:
            raise SolverError(f"at {self.name} = {value:.8g}, {error}") from None
        model, means = Model(case, self.model.comm, self.model.tallies), self._means
        try:
            model.check_data(0.0)
            if self._from_case:
                means = conserved_means(model, model.given_state({}))
        except (InputError, SolverError) as error:
            model.close()
            raise SolverError(f"at {self.name} = {value:.8g}, {error}") from None
        return SteadyProblem(model, means)

    def close(self) -> None:
        while self._problems:
            self._problems.popitem()[1].model.close()
