"""Species: who belongs to which, and the parameters that differ between them.

Such a parameter is one more number with a name of its own, so it can be fitted, swept and scheduled like any other:

| name                 | holds for                          |
|----------------------|------------------------------------|
| `speed_a`            | particles of the species a         |
| `alignment_a_and_b`  | a's response to b, and b's to a    |
| `alignment_a_to_b`   | a's response to b alone            |

Where several apply, the lowest in this table wins.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.ops import Value


class Variant(NamedTuple):
    """A value of `parameter` for the species `own`, perhaps only toward the species `other`."""

    parameter: str
    own: int
    other: int | None = None
    reciprocal: bool = False

    def holds(self, own: Value, other: Value) -> Value:
        if self.other is None:
            return own == float(self.own)
        there = (own == float(self.own)) & (other == float(self.other))
        return there | ((own == float(self.other)) & (other == float(self.own))) if self.reciprocal else there


def checked_species(name: str, given: Any) -> dict[str, float] | None:
    """Each species' share, from those or from a list of names."""
    if given is None:
        return None
    shares = dict.fromkeys(given, 1) if isinstance(given, list | tuple) and all(map(_is_name, given)) else given
    if not (isinstance(shares, Mapping) and len(shares) == len(given) > 0 and all(map(_is_name, shares))):
        raise InputError(f"{name} must be different names of letters and digits, as in {{a: 3, b: 1}}, not {given!r}.")
    for one, share in shares.items():
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 < float(share) < math.inf:
            raise InputError(f"the share of the species {one} must be a number above 0, not {share!r}.")
    return dict(shares)


def possible_variants(parameters: Iterable[str], species: Iterable[str]) -> dict[str, Variant]:
    """By name, and in the order in which they override each other."""
    parameters, names = list(parameters), list(enumerate(species))
    kinds: dict[str, tuple[Any, ...]] = {name: (a,) for a, name in names}
    for word in ("and", "to"):
        kinds |= {
            f"{one}_{word}_{two}": (a, b, word == "and") for (a, one), (b, two) in itertools.product(names, names)
        }
    found = {f"{name}_{suffix}": Variant(name, *kind) for suffix, kind in kinds.items() for name in parameters}
    for name in found.keys() & set(parameters):
        raise InputError(f"{name} is a parameter of this model, so no species can be called {name.split('_')[-1]!r}.")
    return found


def headcounts(shares: Mapping[str, float], particles: int) -> dict[str, int]:
    """The first so many particles are of the first species, and so on."""
    ends = [0, *(round(particles * total / sum(shares.values())) for total in itertools.accumulate(shares.values()))]
    counts = {name: end - begin for name, (begin, end) in zip(shares, itertools.pairwise(ends), strict=True)}
    for name in (name for name, count in counts.items() if not count):
        raise InputError(
            f"none of {particles} particles is left for the species {name}. Raise its share, or particles."
        )
    return counts


def indices_of(counts: Mapping[str, int] | None, particles: int) -> Tensor:
    return torch.repeat_interleave(torch.tensor([*counts.values()] if counts else [particles]))


def _is_name(name: Any) -> bool:
    return isinstance(name, str) and name.isalnum()
