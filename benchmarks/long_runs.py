"""What it costs to save a run, its memory against its length, and what a second worker gives a sweep."""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import distributed
import torch
from speed import one_and_two

import torchswarm as ts
from torchswarm.config import load_config
from torchswarm.running.stopping import Stop
from torchswarm.running.streaming import FolderRun

SAVED = {"vicsek": ["particles=2048", "space.size=32"], "morin": [], "shea_stark": []}
SWEEP = {"model.noise": {"from": 0.01, "to": 0.6, "count": 8}, "seeds": 2}


def saving(preset: str, overrides: list[str]) -> None:
    """Frames, checkpoints and one observable on the disk, against the bare steps."""
    sizes = "replicas=1", "run.warmup_steps=0", "run.steps=60000", "run.every=100", "observables=polarization"
    job = load_config(preset, [*sizes, *overrides]).build_job()
    job, bare, saved = dataclasses.replace(job, measures={"polarization": ts.observables.polarization}), [], []
    for _ in range(4):
        began = time.perf_counter()
        ts.simulate(job.model, job.space, job.begin(), job.steps, job.steps, threads=1)
        bare.append(time.perf_counter() - began)
        with tempfile.TemporaryDirectory(dir=".") as folder:
            began = time.perf_counter()
            FolderRun(job, Path(folder), ["polarization"], False).run(1, Stop(), lambda _: None, lambda *_: None)
            saved.append(time.perf_counter() - began)
    print(f"Saving every 100th frame of {preset}, N = {job.particles}: {min(saved) / min(bare) - 1:+.1%}", flush=True)


def peak_memory(steps: int) -> float:
    with tempfile.TemporaryDirectory(dir=".") as folder:
        command = f"-m torchswarm simulate vicsek run.steps={steps} run.every=5 --out {folder}"
        process = subprocess.Popen([sys.executable, *command.split()], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_maxrss / 1024


def sweep_seconds(warmup_steps: int = 5000, **options: object) -> float:
    with tempfile.TemporaryDirectory(dir=".") as folder:
        began = time.perf_counter()
        ts.sweep("morin", SWEEP, warmup_steps=warmup_steps, out=folder, **options)
        return time.perf_counter() - began


def on_dask(workers: int) -> float:
    with distributed.LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None) as cluster:
        sweep_seconds(0, steps=100, scheduler=cluster.scheduler_address)
        return sweep_seconds(scheduler=cluster.scheduler_address)


def second_worker() -> None:
    """The whole sweep, with its table and report."""
    sweep_seconds(0, steps=100)
    for name, seconds in {
        "threads": lambda count: sweep_seconds(threads=count),
        "Dask workers": on_dask,
    }.items():
        one, two = one_and_two(seconds)
        print(f"A sweep on two {name} against one: {one / two:.2f}× ({two:.1f} s and {one:.1f} s)", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    peak_memory(10)  # compile; and first, since a child inherits its parent's peak
    short, long = peak_memory(3000), peak_memory(30_000)
    print(f"Peak memory: {short:.0f} MB for 600 frames of 4 × 512 particles, and {long:.0f} MB for 6000", flush=True)
    for item in SAVED.items():
        saving(*item)
    second_worker()
