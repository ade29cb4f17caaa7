"""The models that a config can name."""

from typing import TypeVar

from torchswarm.models.base.model import Model

Kind = TypeVar("Kind", bound=type[Model])

MODELS: dict[str, type[Model]] = {}


def register(kind: Kind) -> Kind:
    """A decorator that lets configs and commands name a model. `CuckerSmale` is named `cucker_smale`."""
    MODELS[kind.name] = kind
    return kind
