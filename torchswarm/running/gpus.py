"""One GPU to a worker."""

from __future__ import annotations

import getpass
import itertools
import tempfile
import threading
from pathlib import Path

import filelock
import torch

_own = threading.local()


def own_device(device: str) -> str:
    """For plain "cuda", the GPU that the fewest other workers of this machine have taken.

    A worker, be it a thread or a process, holds its place by a lock on a file, which ends with it.
    """
    if device != "cuda" or torch.cuda.device_count() < 2:
        return device
    if not hasattr(_own, "lock"):
        for place, index in ((place, k) for place in itertools.count() for k in range(torch.cuda.device_count())):
            name = f"torchswarm-{getpass.getuser()}-{torch.cuda.get_device_properties(index).uuid}-{place}.lock"
            lock = filelock.FileLock(Path(tempfile.gettempdir()) / name, timeout=0)
            try:
                lock.acquire()
            except filelock.Timeout:
                continue
            _own.lock, _own.index = lock, index
            break
    return f"cuda:{_own.index}"
