"""Compile the CUDA kernels to PTX and assemble them, which needs no GPU. Prints their registers and spills.

The kernels get the arguments of a real run: the engine's launches are caught, on tensors that stay on the CPU.
"""

import contextlib
import functools
import importlib.metadata
import re
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import numba
import torch
from numba import cuda

import torchswarm as ts
from torchswarm.engines.cuda import engine, kernels

ARCHITECTURES = (80, 90)


class Build(NamedTuple):
    """`spilled` is in bytes. `doubles` counts the instructions in double precision, and `atomics` the atomic ones."""

    kernel: str
    architecture: int
    registers: int
    spilled: int
    doubles: int
    atomics: int


def launches(
    model: ts.models.Model, space: ts.Space, particles: int, dtype: torch.dtype, backward: bool
) -> dict[str, tuple[Any, tuple]]:
    """Each kernel's function and the types of its arguments."""
    caught = {}

    def catching(build_kernels: Callable[..., SimpleNamespace], *settings: Any) -> SimpleNamespace:
        def catcher(name: str, kernel: Any) -> defaultdict:
            return defaultdict(
                lambda: lambda *given: caught.update({name: (kernel.py_func, tuple(map(numba.typeof, given)))})
            )

        return SimpleNamespace(**{name: catcher(name, one) for name, one in vars(build_kernels(*settings)).items()})

    builders = {
        name: functools.partial(catching, getattr(kernels, name)) for name in ("build_kernels", "build_backward")
    }
    position = torch.zeros(2, particles, space.dimensions, dtype=dtype)
    state = model.with_variables(ts.State.of(position, 0.0 if space.dimensions == 2 else [1, 0, 0]))
    with (
        mock.patch.multiple(kernels, **builders),
        mock.patch.multiple(engine, _view=torch.Tensor.numpy),
        mock.patch.object(engine.CudaEngine, "_stream", lambda _: contextlib.nullcontext(0)),
    ):
        runner = engine.CudaEngine(model, space, state, 0 if backward else None)
        forward = set(caught) - {"begin"}
        if backward:
            runner.advance(state, 1, []).state.position.sum().backward()
    return {name: launch for name, launch in caught.items() if not (backward and name in forward)}


def build(
    model: ts.models.Model, space: ts.Space, particles: int, dtype: torch.dtype, backward: bool = False
) -> list[Build]:
    # The assembler must be as new as the compiler, so it comes from the same package.
    ptxas = next(file for file in importlib.metadata.files("nvidia-cuda-nvcc-cu12") if file.stem == "ptxas").locate()
    builds = []
    for name, (function, signature) in launches(model, space, particles, dtype, backward).items():
        for architecture in ARCHITECTURES:
            device = SimpleNamespace(compute_capability=divmod(architecture, 10))
            with mock.patch("numba.cuda.dispatcher.get_current_device", lambda device=device: device):
                ptx, _ = cuda.compile_ptx(function, signature, cc=device.compute_capability)
            with tempfile.TemporaryDirectory() as folder:
                (Path(folder) / "a.ptx").write_text(ptx)
                command = [ptxas, "-v", f"-arch=sm_{architecture}", "a.ptx"]
                report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
            registers, spilled = (
                max(map(int, re.findall(p, report))) for p in (r"Used (\d+) reg", r"(\d+) bytes spill stores")
            )
            doubles, atomics = (len(re.findall(p, ptx, re.M)) for p in (r"^\s*[a-z][\w.]*\.f64", r"^\s*(atom|red)\."))
            builds.append(Build(name, architecture, registers, spilled, doubles, atomics))
    return builds


def main() -> None:
    print("| registers (bytes spilled), sm_80 / sm_90 | small | large: `interact` | large: `move` |\n|---|---|---|---|")
    for name, kind in ts.models.MODELS.items():
        builds = [one for particles in (100, 2000) for one in build(kind(), ts.Periodic(100), particles, torch.float32)]
        cells = [
            " / ".join(f"{one.registers} ({one.spilled})" for one in builds if one.kernel == kernel)
            for kernel in ("run_steps", "interact", "move")
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
