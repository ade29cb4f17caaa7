"""All that is handed to numba-cuda: kernels that it can keep on disk, and torch's tensors and stream."""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from numba import cuda
from torch import Tensor

from torchswarm.compiler.cpu.jit import VERSION, with_cache
from torchswarm.engines.cuda import FIRST_USE

_OWN_CODE = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))


def simulated() -> bool:
    """Whether this is Numba's simulator, which runs the kernels in Python's threads."""
    return bool(cuda.config.ENABLE_CUDASIM)


def kept_on_disk(bodies: Mapping[str, Callable[..., None]], *settings: object) -> SimpleNamespace:
    """A kernel for each body. The `settings` must be all that decides their code.

    Numba never finds a kernel in its cache if that closes over device functions, which differ in each process. So a
    kernel only calls its body, as a global, and has a hash of the code in its name.
    """
    if simulated():
        return SimpleNamespace(**{name: cuda.jit(body) for name, body in bodies.items()})
    digest, kernels = hashlib.sha256(repr((settings, VERSION)).encode() + _OWN_CODE).hexdigest()[:16], {}
    for name, body in bodies.items():
        arguments = ", ".join(inspect.signature(body).parameters)
        scope: dict[str, Any] = {"__name__": __name__, "body": cuda.jit(body, device=True)}
        exec(compile(f"def {name}_{digest}({arguments}): body({arguments})", __file__, "exec"), scope)
        kernels[name] = with_cache(cuda.jit, scope[f"{name}_{digest}"], cuda.config)
    return SimpleNamespace(**kernels)


def view(tensor: Tensor) -> Any:
    """The same memory, as Numba takes it."""
    return tensor.numpy() if simulated() else cuda.as_cuda_array(tensor.detach(), sync=False)


@contextlib.contextmanager
def current_stream(device: torch.device) -> Iterator[Any]:
    """Torch's stream on a device, with that device's context as Numba's."""
    if simulated():
        yield 0
        return
    with FIRST_USE:
        (gpu := cuda.gpus[device.index]).get_primary_context()
    with torch.cuda.device(device), gpu, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Grid size")  # Numba's advice to use more replicas
        yield cuda.external_stream(torch.cuda.current_stream().cuda_stream)
