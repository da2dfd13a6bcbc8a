"""The constrained engine's model: what stays the same from one m to the next."""

from fem_adjoint.equations.matrix import MatrixConstraint
from fem_adjoint.errors import InputError
from fem_adjoint.forms.terms import Variable
from fem_adjoint.sensitivity.constrained.fit import Fit, is_measured
from fem_adjoint.sensitivity.constrained.forms import FormOperators
from fem_adjoint.sensitivity.constrained.matrices import MatrixOperators
from fem_adjoint.sensitivity.constrained.solution import ConstrainedSolution
from fem_adjoint.sensitivity.constrained.system import SaddleSystem
from fem_adjoint.sensitivity.receivers import Receivers
from fem_adjoint.sensitivity.state import State
from fem_adjoint.sensitivity.steady import SteadyModel


class ConstrainedModel(SteadyModel):
    """The observations that have values choose u. If ``with_observations`` is given none, u stays as it was.

    ``fits`` says that the misfit is the one that u minimises.
    """

    system: SaddleSystem  # type: ignore[assignment]

    def _prepare(self) -> None:
        equation, first = self.equation, not hasattr(self, "system")
        self.experiments, self.separate = 1, False
        if any(each.symbol is equation.field for each in self.unknowns):
            raise InputError("the equation's field cannot also be an unknown")
        if first:
            self.field = Variable(equation.field)
            # A second twin of u, for the part of an adjoint field that lies in its space.
            self.dual = Variable(equation.field)
            kind = MatrixOperators if isinstance(equation, MatrixConstraint) else FormOperators
            self.operators = kind(equation, self.unknowns, self.field, self.dual)
        self.receivers = Receivers(self.observations, self.field, 1, False)
        self.fits = first or any(map(is_measured, self.observations))
        if self.fits:
            self.fit = Fit(self.observations, equation, self.unknowns, self.field, self.dual)
            solves = 1 + min(self.data.size, self.unknowns.size)
            choices = self.method, self.petsc_options, solves, self.memory_per_rank
            self.system = SaddleSystem(equation, self.operators, self.fit, *choices)
            self.receivers.fields += self.fit.penalties
            self.data.has_field_misfit |= bool(self.fit.penalties)
        self._symbols = [
            *self.operators.symbols,
            *self.system.fixed.symbols,
            *self.fit.symbols,
            *self.receivers.symbols,
            equation.field,
        ]
        self._require_used(self._symbols)
        self.__dict__.pop("field_curvatures", None)

    def _new_solution(self, state: State) -> ConstrainedSolution:
        return ConstrainedSolution(self, state)
