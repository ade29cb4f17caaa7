"""Share replicas among the processes of DDP. All get all results, so each takes the same step."""

from typing import TypeVar

import torch
import torch.distributed as distributed
from torch import Tensor

from torchswarm.errors import InputError

T = TypeVar("T")


def processes() -> int:
    return distributed.get_world_size() if _shared() else 1


def my_rows(replicas: int) -> Tensor:
    """The replicas that this process runs."""
    if not _shared():
        return torch.arange(replicas)
    if replicas < distributed.get_world_size():
        raise InputError(f"{replicas} replicas cannot be shared by {distributed.get_world_size()} processes. Add some.")
    return torch.arange(replicas).tensor_split(distributed.get_world_size())[distributed.get_rank()]


def from_all(mine: T) -> list[T]:
    """What each process has, in the order of their rows. If one has an exception, all raise it."""
    gathered = [mine] * processes()
    if _shared():
        distributed.all_gather_object(gathered, mine)
    for part in gathered:
        if isinstance(part, Exception):
            raise part
    return gathered


def _shared() -> bool:
    return distributed.is_available() and distributed.is_initialized()
