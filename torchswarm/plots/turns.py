"""A map of how one neighbour turns a particle."""

from __future__ import annotations

import math

import torch
from matplotlib.axes import Axes

from torchswarm.devices import on_host
from torchswarm.engines.probing import pair_turn
from torchswarm.errors import InputError
from torchswarm.models import Model
from torchswarm.plots.axes import new_axes


@torch.no_grad()
@on_host
def turn_map(
    model: Model, heading: float = 0.0, extent: float | None = None, limit: float | None = None, ax: Axes | None = None
) -> Axes:
    """The turning rate of a particle at the origin that heads along x, against the place of its one neighbour.

    `heading` is that neighbour's. The map goes out to `extent`, by default the model's reach, and the colours to the
    rate `limit`, by default the greatest.
    """
    if extent is None and model.reach() is None:
        raise InputError(f"{model.name} has no greatest range. Give the map an `extent`.")
    edge = extent or 1.05 * float(model.reach())
    steps = torch.linspace(-edge, edge, 120, dtype=torch.float64)
    rate = pair_turn(model, torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1), heading)
    ax, limit = ax or new_axes(5.6, 4.6), limit or rate.abs().max().item() or 1.0
    cells = ax.pcolormesh(
        steps.numpy(), steps.numpy(), rate.numpy(), cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )
    ax.figure.colorbar(cells, ax=ax, label="turning rate, to the left", shrink=0.8)
    ax.plot(0, 0, ">", color="black")
    ax.set(
        aspect="equal",
        xlabel="neighbour ahead",
        ylabel="neighbour to the left",
        title=f"its heading is {math.degrees(heading):.0f}°",
    )
    return ax
