"""A weighted sum of steady models on pyadjoint's tape."""

from fem_adjoint.verification.witness.steady import SteadyWitness


class SummedWitness(SteadyWitness):
    def _tape(self) -> None:
        for number, (weight, part) in enumerate(zip(self.model.equation.weights, self.model.parts, strict=True)):
            self.model.equation.select(number)
            self.tape_steady(part, weight)


WITNESS = SummedWitness
