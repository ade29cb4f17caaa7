"""Fit a model's parameters so that its statistics match targets. docs/fitting.md gives the method."""

from torchswarm.fit.conditions import Condition, Recorded, Typed
from torchswarm.fit.data import SwarmData
from torchswarm.fit.gauss_newton import GaussNewton
from torchswarm.fit.module import SwarmFit
from torchswarm.fit.result import FitResult

__all__ = ["Condition", "FitResult", "GaussNewton", "Recorded", "SwarmData", "SwarmFit", "Typed"]
