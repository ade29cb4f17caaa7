"""The models. A new one is a file here and an entry in `MODELS`."""

from torchswarm.models.base import Model
from torchswarm.models.gregoire import Gregoire
from torchswarm.models.morin import Morin
from torchswarm.models.newman_sayama import NewmanSayama
from torchswarm.models.shea_stark import SheaStark
from torchswarm.models.steering import Steering
from torchswarm.models.vicsek import Vicsek

MODELS: dict[str, type[Model]] = {
    model.name: model for model in (Vicsek, Gregoire, Morin, NewmanSayama, SheaStark, Steering)
}

__all__ = ["MODELS", "Gregoire", "Model", "Morin", "NewmanSayama", "SheaStark", "Steering", "Vicsek"]
