"""Compile the CUDA kernels to PTX and assemble them, which needs no GPU. Prints their registers, and a roofline.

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
from torchswarm.compiler.cuda.laws import write_laws
from torchswarm.engines.cuda import engine, kernels

ARCHITECTURES = (80, 90)
A100_OPERATIONS, A100_BYTES = 9.75e12, 1.555e12
"""In a second, from NVIDIA's data sheet for the 40 GB model. Its 19.5 TFLOPS count a fused multiply-add twice."""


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
        mock.patch.multiple(engine, view=torch.Tensor.numpy, current_stream=lambda _: contextlib.nullcontext(0)),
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


def roofline(model: ts.models.Model, neighbors: float) -> str:
    """The least time that an A100 could take for the laws of a large swarm, by its arithmetic and by its memory.

    Each PTX instruction of a law counts as one operation. Each number that a law reads or writes crosses the memory bus
    once a step, since the cache serves the neighbours. The search and the launches are left out.
    """
    source = write_laws(model, ts.Periodic(100))
    _, names = kernels._defined(source.source, double=False)
    rows, numbers, whole = numba.float32[:, ::1], numba.float32[::1], numba.int64
    signatures = {"add_pair": (numba.types.UniTuple(numba.float32, source.sums),), "move": (whole, whole)}
    counts, touched = {}, 0
    for name, rest in signatures.items():
        with mock.patch("numba.cuda.dispatcher.get_current_device", lambda: SimpleNamespace(compute_capability=(8, 0))):
            ptx, _ = cuda.compile_ptx(names[name], (rows, numbers, whole, whole, *rest), device=True, cc=(8, 0))
        counts[name] = len(re.findall(r"^\s+(?:@\S+ )?(?!ld\.param|mov\.)[a-z][\w.]*\s.*;", ptx, re.M))
        text = source.source.split(f"def {name}")[1].split("def ")[0]
        touched += len(set(re.findall(r"= rows\[(\d+)", text))) + len(re.findall(r"rows\[\d+, i\] =", text))
    operations, size = counts["move"] + neighbors * counts["add_pair"], 4 * (touched + source.sums)
    times = f"{1e9 * operations / A100_OPERATIONS:.3f} | {1e9 * size / A100_BYTES:.3f}"
    return f"{neighbors:g} | {counts['add_pair']} | {counts['move']} | {size} | {times}"


def main() -> None:
    print("| swarm | neighbours | instructions, pair | update | bytes | ns by arithmetic | ns by memory |")
    swarms = {"disks": (ts.models.SheaStark(torque=0.0), 3), "Vicsek": (ts.models.Vicsek(), 6)}
    for name, (model, neighbors) in (swarms | {"worm": (ts.models.SheaStark(), 30)}).items():
        print(f"| {name} | {roofline(model, neighbors)} |", flush=True)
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
