"""The papers' closed forms, a module for each. They take and return numbers or NumPy arrays."""

from torchswarm.theory import gregoire, morin, shea_stark

__all__ = ["gregoire", "morin", "shea_stark"]
