"""The models. A new one is a file here and an entry in `MODELS`."""

from torchswarm.law import Move
from torchswarm.models.base import fields
from torchswarm.models.base.model import Model
from torchswarm.models.couzin import Couzin
from torchswarm.models.cucker_smale import CuckerSmale
from torchswarm.models.gregoire import Gregoire
from torchswarm.models.learned import LearnedTorque
from torchswarm.models.morin import Morin
from torchswarm.models.newman_sayama import NewmanSayama
from torchswarm.models.shea_stark import SheaStark
from torchswarm.models.steering import Steering, Turning
from torchswarm.models.vicsek import Vicsek

MODELS: dict[str, type[Model]] = {
    model.name: model for model in (Vicsek, Gregoire, Morin, NewmanSayama, SheaStark, Steering, Couzin, CuckerSmale)
}

__all__ = [
    "MODELS",
    "Couzin",
    "CuckerSmale",
    "Gregoire",
    "LearnedTorque",
    "Model",
    "Morin",
    "Move",
    "NewmanSayama",
    "SheaStark",
    "Steering",
    "Turning",
    "Vicsek",
    "fields",
]
