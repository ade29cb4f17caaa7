"""A neighbour list that is kept for many steps."""

import torch
from torch import Tensor

from torchswarm.errors import InputError, choose
from torchswarm.neighbors.graph import BACKENDS, close_pairs
from torchswarm.space import Space


class VerletList:
    """Every pair within `radius`, among some that are up to `skin` farther. The skin changes only the speed.

    Call it with the positions (B, N, D) at each step. It searches again when a particle has moved by more than
    half the skin, so there is no flag to check.
    """

    def __init__(self, radius: float, space: Space, skin: float, backend: str = "cells") -> None:
        if not skin >= 0:
            raise InputError(f"the skin must be zero or more, not {skin!r}.")
        space.check_radius(radius)
        self.radius, self.space, self.skin = radius, space, min(skin, min(space.period) - radius)
        self.searches = 0
        self._search = choose("neighbour back end", backend, BACKENDS)
        self._anchor, self._edges = torch.empty(0), torch.empty(0)

    def __call__(self, position: Tensor) -> Tensor:
        position = position.detach()
        if self._stale(position):
            # A law measures distances in the run's precision, and may round a pair into range.
            rounding = 8 * torch.finfo(position.dtype).eps * (self.radius + position.nan_to_num().abs().max().item())
            reach = self.radius + self.skin + min(rounding, self.radius)
            self._anchor, self._edges = (
                position.clone(),
                close_pairs(position, reach, self.space, self._search),
            )
            self.searches += 1
        return self._edges

    def _stale(self, position: Tensor) -> bool:
        if self._anchor.shape != position.shape:
            return True
        moved = self.space.separation(self._anchor, position).square().sum(-1).max()
        return not moved <= (self.skin / 2) ** 2
