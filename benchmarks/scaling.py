"""How the fused engine scales with threads and size, how soon a command starts, and its speed on a GPU if any."""

import functools
import math
import re
import resource
import subprocess
import sys
import tempfile

import torch
from speed import WORKLOADS, Workload, best_time, disks, flock, one_and_two, relaxed, step_seconds

import torchswarm as ts
from torchswarm.compiler.cpu import machine
from torchswarm.compiler.cpu.kernels import write_kernels


def threads() -> None:
    cases = {
        "8 × 2048 Vicsek": (flock(2048, 0), 8),
        "10⁵ Vicsek": (flock(10**5, 0), 1),
        "10⁵ disks": (disks(10**5, 0.4, 300), 1),
    }
    for name, (work, replicas) in cases.items():
        state = ts.State.join([relaxed(work._replace(warmup=200))] * replicas).reseed(2)
        one, two = one_and_two(functools.partial(step_seconds, work._replace(steps=max(work.steps, 100)), state))
        print(f"Two threads on {name}: {one / two:.2f}×", flush=True)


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
    with tempfile.TemporaryDirectory() as out:
        short = f"-m torchswarm simulate vicsek particles=100 run.warmup_steps=0 run.steps=100 --overwrite --out {out}"
        bare, ours = (
            best_time(
                lambda arguments=arguments: subprocess.run(
                    [sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL
                )
            )
            for arguments in (["-c", "import torch"], short.split())
        )
    print(f"A short simulate takes {ours:.1f} s, and importing torch {bare:.1f} s.")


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
