"""The papers' protocols, which `torchswarm reproduce` runs. They are built from the library's public parts."""

from torchswarm.experiments import gregoire, morin, newman_sayama, shea_stark
from torchswarm.experiments.paper import Paper

PAPERS: dict[str, Paper] = {
    "shea-stark": shea_stark.PAPER,
    "gregoire": gregoire.PAPER,
    "morin": morin.PAPER,
    "newman-sayama": newman_sayama.PAPER,
}
