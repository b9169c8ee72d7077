"""The steady problems of one case at different values of one parameter."""

from parspec.arrays import Array
from parspec.case.load import with_parameter
from parspec.case.schema import Case
from parspec.errors import InputError, SolverError, suggestion
from parspec.model.initial import given_state
from parspec.model.model import Model
from parspec.steady_state.conserved import conserved_amounts, conserved_weights
from parspec.steady_state.problem import Evaluation, Solvers, SteadyProblem

#: A derivative with respect to the parameter needs two, and a damped update one more.
_KEPT = 3
#: The step of that derivative is short, for a parameter whose effect is far from linear.
_DIFFERENCE = 1e-6


def require_parameter(case: Case, name: str) -> None:
    if name not in case.parameters:
        raise InputError(f"the case has no parameter '{name}'. {suggestion(name, case.parameters)}")
    if f"parameters.{name}" not in case.identity:
        raise InputError(
            f"the equations do not depend on the parameter {name}, so varying it does nothing"
        )


class Family:
    """Any part of the case may depend on the parameter, the box too. The nodes stay the same."""

    def __init__(
        self, model: Model, name: str, reference: Array, from_case: bool, solvers: Solvers
    ) -> None:
        """Conserved amounts are those of the case's initial fields at each value if `from_case`,
        and otherwise those of the `reference` scalars.
        """
        self.model, self.name, self.reference, self.from_case = model, name, reference, from_case
        self.solvers = solvers
        #: On a branch: how many amounts are conserved along it. A value that conserves more, as a
        #: transfer coefficient of 0 does, takes them from the `reference` that leads up to it.
        self.usual_amounts: int | None = None
        self._problems: dict[float, SteadyProblem] = {}

    def at(self, value: float) -> SteadyProblem:
        """The problem stays usable until three other values have been asked for."""
        problem = self._problems.pop(value, None) or self._build(value)
        self._problems[value] = problem
        while len(self._problems) > _KEPT:
            self._problems.pop(next(iter(self._problems))).model.close()
        return problem

    def slope(self, point: Evaluation, value: float, span: float) -> Array:
        """The derivative of the residual by the parameter, at a point of the problem for `value`.

        The parameter may be anywhere in the case, even in the box, so this is a difference. Its
        step is a small part of the `span`, and has its sign.
        """
        moved = value + _DIFFERENCE * span
        other = self.at(moved)
        fields = other.system.unknowns.of_named(point.named)
        residual = other.at(fields.ravel(), point.pins, point.frame).residual
        if residual.shape != point.residual.shape:
            raise SolverError(f"the equations change their kind at {self.name} = {value:.8g}")
        return ((residual - point.residual) / (moved - value)).reshape(point.fields.shape)

    def _build(self, value: float) -> SteadyProblem:
        try:
            case = with_parameter(self.model.case, self.name, float(value))
        except InputError as error:
            raise SolverError(f"at {self.name} = {value:.8g}, {error}") from None
        if case.domain.nodes != self.model.case.domain.nodes:
            raise SolverError(
                f"at {self.name} = {value:.8g} the data have other jumps, so the elements would be "
                f"{list(case.domain.elements)} and not {list(self.model.case.domain.elements)}. "
                f"Keep {self.name} within a range in which no layer vanishes"
            )
        model = Model(case, self.model.comm, self.model.counts)
        try:
            source, usual = self.reference, self.usual_amounts
            given = {} if self.from_case else dict(zip(case.scalar_names, source, strict=True))
            initial = given_state(model, given).scalars
            if usual is None or len(conserved_weights(model, initial)) == usual:
                source = initial
            return SteadyProblem(model, conserved_amounts(model, source), self.solvers)
        except (InputError, SolverError) as error:
            model.close()
            raise SolverError(f"at {self.name} = {value:.8g}, {error}") from None

    def close(self) -> None:
        while self._problems:
            self._problems.popitem()[1].model.close()
