"""Ways to estimate how the statistics answer to the parameters. They set the pace of a fit, not its answer."""

from collections.abc import Callable

from torchswarm.fit.search.estimators.autograd import TruncatedAutograd
from torchswarm.fit.search.estimators.base import Estimator
from torchswarm.fit.search.estimators.differences import FiniteDifferences
from torchswarm.fit.search.estimators.likelihood_ratio import LikelihoodRatio

ESTIMATORS: dict[str, Callable[[], Estimator]] = {
    "finite_differences": FiniteDifferences,
    "autograd": TruncatedAutograd,
    "likelihood_ratio": LikelihoodRatio,
}

__all__ = ["ESTIMATORS", "Estimator", "FiniteDifferences", "LikelihoodRatio", "TruncatedAutograd"]
