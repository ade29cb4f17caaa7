"""Find the parameters that act only through a comparison or a rounding, whose gradient is therefore exactly zero."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchswarm.autodiff import differentiated, forward_mode
from torchswarm.compiler.binding import law_key
from torchswarm.engines.tensor import TensorEngine, step_noise
from torchswarm.errors import listing, warn_caller
from torchswarm.models import Model
from torchswarm.models.base.construction import attributes, is_ours
from torchswarm.models.base.replay import on_trial
from torchswarm.space import Space
from torchswarm.state import State

FLAT = {
    "floor",
    "ceil",
    "round",
    "trunc",
    "sign",
    "sgn",
    "heaviside",
    "bernoulli",
    "poisson",
    "floor_divide",
    "floordiv",
}
"""The functions that return real numbers and have no gradient."""
FIRST_ONLY = {"to", "type_as", "expand_as", "view_as", "reshape_as"}
"""Those that take only a shape or a precision from their other arguments."""
_FOUND: dict[tuple[object, ...], list[str]] = {}


def warn_of_comparisons(model: Model, space: Space, state: State) -> None:
    """The laws are followed once for each set of differentiated parameters. Our own mark such a one as `sharp`."""
    if is_ours(type(model)) or not (torch.is_grad_enabled() or forward_mode()):
        return
    values = model.continuous()
    held = {name: one for name, one in attributes(model).items() if isinstance(one, Tensor)}
    if not any(map(differentiated, [*values.values(), *model.weights(), *held.values()])):
        return
    marked = [name for name in values if model.quantities[name].sharp and not model.smoothing]  # have their warning
    weights = {name: one for name, one in model.named_parameters() if not name.startswith("parametrizations.")}
    learned = {
        name: one for name, one in (held | weights | values).items() if differentiated(one) and name not in marked
    }
    if (key := (*law_key(model, space, weights=False), *learned)) not in _FOUND:
        _FOUND[key] = _only_compared(model.rebound(values), space, model.with_variables(state), learned)
    if names := _FOUND[key]:
        warn_caller(
            f"No gradient reaches {listing(names)}: {model.name} moves particles by that only through a comparison or "
            "a rounding, whose gradient is exactly 0. In place of ops.where(x < p, a, b), write "
            "b + (a - b) * self.step(p - x, p), and set smoothing, say to 0.2."
        )


@torch.no_grad()
def _only_compared(model: Model, space: Space, state: State, learned: Mapping[str, Tensor]) -> list[str]:
    """What depends on what is the same for every pair, so a few will do. Each variable can delay an effect a step."""
    edges = torch.tensor([[0, 1], [1, 0]], device=state.position.device).clamp(max=state.particles - 1)
    with on_trial(model, edges.device) as view, _Following(learned) as following:
        engine = TensorEngine(view, space, state, "cells", 0)
        for _ in range(2 + len(model.variables)):
            state, _ = engine.step(state, edges, step_noise(state))
    acting, smooth = following.sources([state.position, state.heading, state.speed, state.turn])
    if not acting - smooth:  # those that only set a variable
        acting, smooth = following.sources(state.fields())
    return sorted(acting - smooth)


class _Following(TorchFunctionMode):
    """Notes of each tensor the names that it depends on, and those of them that a gradient can reach."""

    def __init__(self, learned: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.known = {id(one): (one, {name}, {name}) for name, one in learned.items()}

    def sources(self, tensors: Sequence[Tensor]) -> tuple[set[str], set[str]]:
        acting: set[str] = set()
        smooth: set[str] = set()
        for tensor in tensors:
            if known := self.known.get(id(tensor)):
                acting, smooth = acting | known[1], smooth | known[2]
        return acting, smooth

    def __torch_function__(self, function: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **kwargs or {}), getattr(function, "__name__", "").strip("_")
        if name.endswith("_like") or name.startswith("new_"):
            return result
        inputs = list(_tensors([args[:1]] if name in FIRST_ONLY else [args, list((kwargs or {}).values())]))
        for k, output in enumerate(_tensors([args[0] if name == "setitem" else result])):
            acting, smooth = self.sources(inputs[k : k + 1] if name == "broadcast_tensors" else inputs)
            if acting:
                self.known[id(output)] = (
                    output,
                    acting,
                    smooth if output.is_floating_point() and name not in FLAT else set(),
                )
        return result


def _tensors(values: Sequence[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)
