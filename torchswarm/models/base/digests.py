"""A digest of whatever a user keeps on a model. It follows the content, and so is the same in every process."""

from __future__ import annotations

import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchswarm.autodiff import untransformed


def digest(value: Any, owner: object = None) -> str:
    """The `owner` is not looked into, should the value refer back to it."""
    return hashlib.sha256(_text(value, (id(owner),)).encode()).hexdigest()[:16]


def _text(value: Any, within: tuple[int, ...]) -> str:
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic):
        return repr(value)
    if id(value) in within:
        return "..."
    if isinstance(value, type | types.ModuleType):
        return value.__name__
    if isinstance(value, Tensor):
        return f"{value.dtype}{tuple(value.shape)}{untransformed(_bytes_of, value)}"
    parts = [_text(part, (*within, id(value))) for part in _parts(value)]
    if isinstance(value, set | frozenset):
        parts.sort()
    return f"{type(value).__name__}({', '.join(parts)})"


def _bytes_of(tensor: Tensor) -> str:
    plain = tensor.to_dense().cpu().flatten().contiguous()
    return hashlib.sha256(plain.view(torch.uint8).numpy().tobytes()).hexdigest()


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()]
    if isinstance(value, nn.Module):
        return [vars(value)]
    if isinstance(value, types.FunctionType):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    try:
        reduced = [value.cell_contents] if isinstance(value, types.CellType) else value.__reduce_ex__(4)
    except Exception:  # what cannot be pickled, such as an open file, is known only by its attributes
        return [getattr(value, "__dict__", None)]
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) and k > 2 else part for k, part in enumerate(reduced)]
