"""Fit a model's parameters to target statistics, or to observed turns. docs/fitting.md gives the methods."""

from torchswarm.fit.conditions import Condition, Typed
from torchswarm.fit.data import SwarmData
from torchswarm.fit.estimators import FiniteDifferences, LikelihoodRatio, TruncatedAutograd
from torchswarm.fit.footage import Footage
from torchswarm.fit.gauss_newton import GaussNewton
from torchswarm.fit.learning import LawFit, LawResult
from torchswarm.fit.likelihood import TurnFit, TurnResult, rank_models
from torchswarm.fit.module import SwarmFit
from torchswarm.fit.recorded import Recorded
from torchswarm.fit.result import FitResult
from torchswarm.fit.statistics import curve
from torchswarm.fit.trainer import quiet_trainer
from torchswarm.fit.turns import TurnData
from torchswarm.observables.camera import Camera

__all__ = [
    "Camera",
    "Condition",
    "FiniteDifferences",
    "FitResult",
    "Footage",
    "GaussNewton",
    "LawFit",
    "LawResult",
    "LikelihoodRatio",
    "Recorded",
    "SwarmData",
    "SwarmFit",
    "TruncatedAutograd",
    "TurnData",
    "TurnFit",
    "TurnResult",
    "Typed",
    "curve",
    "quiet_trainer",
    "rank_models",
]
