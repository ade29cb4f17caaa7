"""The interface of an estimator."""

from torch import Tensor

from torchswarm.fit.search.problem import Problem, Sample


class Estimator:
    """`memory` holds numbers that it has learned. They are logged, and kept in checkpoints."""

    def __init__(self) -> None:
        self.memory: dict[str, float] = {}

    def check(self, problem: Problem) -> None:
        """Raise an `InputError` if it cannot serve this problem."""

    def __call__(self, problem: Problem, point: Tensor) -> tuple[Sample, Tensor]:
        """A brief run of the exact model at `point`, and the Jacobian (K, P) with respect to the point."""
        raise NotImplementedError
