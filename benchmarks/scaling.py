"""How the fused engine scales with threads and size, how soon a command starts, and its speed on a GPU if any."""

import functools
import math
import multiprocessing
import os
import re
import resource
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import torch
from speed import WORKLOADS, Workload, best_time, disks, flock, relaxed, step_seconds

import torchswarm as ts
from torchswarm.compiler.cpu import machine
from torchswarm.compiler.cpu.kernels import write_kernels


def threads() -> None:
    """Each figure is the median of five pairs of runs."""
    cases = {
        "8 × 2048 Vicsek": (flock(2048, 0), 8),
        "10⁵ Vicsek": (flock(10**5, 0), 1),
        "10⁵ disks": (disks(10**5, 0.4, 1000), 1),
    }
    for name, (work, replicas) in cases.items():
        state = ts.State.join([relaxed(work._replace(warmup=max(work.steps, 200)))] * replicas).reseed(2)
        seconds = functools.partial(run_seconds, work, state, max(work.steps, 200))
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
            list(pool.map(seconds, [1, 1]))  # each loads its code
            tries = [(seconds(1), seconds(2), max(pool.map(seconds, [1, 1]))) for _ in range(5)]
        shared = statistics.median(one / two for one, two, _ in tries)
        apart = statistics.median(2 * one / both for one, _, both in tries)
        print(f"Two threads on {name}: {shared:.2f}×. Two independent processes: {apart:.2f}×", flush=True)


def run_seconds(work: Workload, state: ts.State, steps: int, threads: int) -> float:
    return ts.simulate(work.model, work.space, state, steps, steps, threads=threads).seconds


def one_size(particles: int) -> None:
    """In a process of its own, for its peak memory."""
    work = flock(particles, 30)._replace(warmup=30)
    relaxed(flock(100, 0))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = step_seconds(work, relaxed(work))
    memory = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / particles
    print(
        f"Vicsek, N = {particles:,}: {1e9 * seconds / particles:.0f} ns and {memory:.0f} bytes a particle", flush=True
    )


def start_up() -> None:
    """Python may keep its bytecode, as it does for an installed package. The caches of compiled code begin empty."""
    with tempfile.TemporaryDirectory() as folder:
        caches = dict.fromkeys(("NUMBA_CACHE_DIR", "TORCHSWARM_CACHE"), f"{folder}/cache")
        environment = os.environ | caches | {"PYTHONDONTWRITEBYTECODE": ""}

        def seconds(*arguments: str) -> float:
            command = [sys.executable, *arguments]
            return best_time(lambda: subprocess.run(command, check=True, capture_output=True, env=environment), 1)

        short = "-m torchswarm simulate vicsek particles=100 run.warmup_steps=0 run.steps=100 --overwrite --out"
        cold = seconds(*short.split(), f"{folder}/run")
        pairs = [(seconds("-c", "import torch"), seconds(*short.split(), f"{folder}/run")) for _ in range(5)]
    bare, warm = map(min, zip(*pairs, strict=True))
    print(f"A short simulate takes {cold:.1f} s at first, and then {warm:.1f} s. Importing torch takes {bare:.1f} s.")


def vectorisation() -> None:
    """Count the x86 arithmetic in each model's kernels that is on whole vectors, and that on single numbers."""
    for name, kind in ts.models.MODELS.items():
        code = machine.assembly(write_kernels(kind(), ts.Periodic(100), double=False, listed=True).code)
        found = re.findall(r"^\s*v?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])s\b", code, re.MULTILINE)
        print(f"{name}: {found.count('p')} vector and {found.count('s')} scalar instructions")


def on_gpu(name: str, work: Workload) -> None:
    state = relaxed(work)
    for replicas in (1, math.ceil(250_000 / work.particles)):
        batch = ts.State.join([state] * replicas).reseed(2).to("cuda")
        cost = 1e9 * step_seconds(work, batch) / replicas / work.particles
        print(f"{torch.cuda.get_device_name()}, {replicas} × {name}: {cost:.3g} ns a particle and step", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    if sys.argv[1:]:
        one_size(int(sys.argv[1]))
        sys.exit()
    for size in (10**4, 10**5, 10**6):  # first, since a child inherits its parent's peak
        subprocess.run([sys.executable, __file__, str(size)], check=True)
    threads()
    start_up()
    vectorisation()
    for item in WORKLOADS.items() if torch.cuda.is_available() else ():
        on_gpu(*item)
