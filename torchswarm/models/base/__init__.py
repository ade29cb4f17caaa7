"""What every model is built from: its class, its parameters and species, its step, and how a user's file is loaded."""

from torchswarm.models.base.model import Model, Scales, aligned
from torchswarm.models.base.registry import MODELS, register

__all__ = ["MODELS", "Model", "Scales", "aligned", "register"]
