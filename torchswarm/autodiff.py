"""What PyTorch is differentiating at the moment, in any of its modes. All use of its private calls for that is here."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from torchswarm.errors import InputError

T = TypeVar("T")


def transforming() -> bool:
    """Whether a function of `torch.func` is running."""
    return torch._C._are_functorch_transforms_active()


def forward_mode() -> bool:
    """Whether tensors can carry tangents, as they do within `jvp`, `jacfwd` and `dual_level`."""
    return forward_ad._current_level >= 0


def differentiated(tensor: Tensor) -> bool:
    """Whether a derivative may be taken through a tensor. `requires_grad` misses tangents and outer transforms."""
    if tensor.requires_grad or not (transforming() or forward_mode()):
        return tensor.requires_grad
    layers = list(_layers(tensor))
    if any(layer.requires_grad for layer in layers):
        return True
    # The tangent of an outer transform cannot be seen, so any tensor that is wrapped twice may have one.
    return forward_mode() and (len(layers) > 2 or forward_ad.unpack_dual(tensor).tangent is not None)


def batched_by_autograd(tensor: Tensor) -> bool:
    """Whether a gradient stands for several, as with `is_grads_batched` and `vectorize`."""
    return _functorch.is_legacy_batchedtensor(tensor)


def unwrapped(tensor: Tensor) -> Tensor:
    """Its plain values, which outlive the transforms that are running."""
    return list(_layers(tensor))[-1]


def require_unmapped(*tensors: Tensor) -> None:
    """A run reads its numbers to check them and to find neighbours, which `vmap` does not allow."""
    if transforming() and any(_functorch.is_batchedtensor(layer) for one in tensors for layer in _layers(one)):
        refuse_vmap()


def refuse_vmap() -> NoReturn:
    raise InputError(
        "vmap cannot batch a simulation, and replicas do the same. Give a parameter one value for each replica, as in "
        "Vicsek(noise=torch.tensor([0.1, 0.2])), and start as many replicas."
    )


def untransformed(function: Callable[..., T], *tensors: Tensor) -> T:
    """Call a function that has no derivative, and that may use NumPy, which `torch.func` would otherwise forbid."""
    detached = [tensor.detach() for tensor in tensors]
    return _Untransformed.apply(function, *detached) if transforming() else function(*detached)


class _Untransformed(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Any], *tensors: Tensor) -> Any:
        return function(*tensors)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(*_: Any) -> NoReturn:
        refuse_vmap()


def _layers(tensor: Tensor) -> Iterator[Tensor]:
    """Each transform wraps a tensor once more."""
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        yield (tensor := _functorch.get_unwrapped(tensor))
