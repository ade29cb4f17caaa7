"""What single models need of a fit. No other part of the fit knows a particular model."""

from torchswarm.fit.recipes.animal import AnimalRecipe
from torchswarm.fit.targets.recipe import RECIPES
from torchswarm.models import Animal

RECIPES[Animal] = AnimalRecipe()
