"""Parameters that differ from one particle to the next.

| name            | gives                                                                                 |
|-----------------|---------------------------------------------------------------------------------------|
| `speed_each`    | one value for each particle, of the shape (N,) or (B, N). `speed` is then their mean  |
| `speed_sd`      | the standard deviation with which each particle draws its value about `speed`         |
| `distributions` | by parameter, the distribution of those draws: "normal", "lognormal" or "uniform"     |

The default distribution is lognormal for a parameter that cannot be negative, and normal for any other.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchswarm import ops
from torchswarm.errors import InputError, choose
from torchswarm.noise import Noise

EACH, SD = "_each", "_sd"


def _normal(mean: Tensor, sd: Tensor, noise: Noise) -> Tensor:
    return mean + sd * noise.normal()


def _lognormal(mean: Tensor, sd: Tensor, noise: Noise) -> Tensor:
    variance = (sd / mean.where(mean != 0, 1.0)).square().log1p()
    return mean * (ops.sqrt(variance) * noise.normal() - variance / 2).exp()


def _uniform(mean: Tensor, sd: Tensor, noise: Noise) -> Tensor:
    return mean + sd * 12**0.5 * (noise.uniform() - 0.5)


DISTRIBUTIONS = {"normal": _normal, "lognormal": _lognormal, "uniform": _uniform}


def checked_distributions(name: str, given: Any) -> dict[str, str] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must give one for each parameter, as in {{speed: uniform}}, not {given!r}.")
    for kind in given.values():
        choose("distribution", kind, DISTRIBUTIONS)
    return dict(given)
