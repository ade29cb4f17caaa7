"""`torchswarm simulate`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path

from torchswarm.cli.console import print_location, print_observables, progress_bar
from torchswarm.config import load_config
from torchswarm.errors import BlowUpError
from torchswarm.io import runs
from torchswarm.observables import CLASSIFIERS, Series, series_of
from torchswarm.observables.base import particle_mean
from torchswarm.observables.states import tally
from torchswarm.simulation import check_engine, checked_legs, checked_start, simulate
from torchswarm.trajectory import Trajectory

PICTURES = 5


def run_simulation(source: str, overrides: list[str], out: Path, overwrite: bool) -> None:
    config = load_config(source, overrides)
    runs.check_free(out, overwrite)
    config.check_memory()
    model, space, settings = config.build_model(), config.space.build(), config.run
    start = checked_start(model, space, config.build_start(model))
    schedule = config.build_schedule(model)
    checked_legs(model, space, start, schedule, settings.warmup_steps + settings.steps)
    check_engine(model, start, settings.engine, settings.backend)
    runs.create_folder(out, config.to_yaml(), overwrite)

    failure = None
    options = settings.model_dump(exclude={"device", "dtype"})
    with progress_bar(f"Simulating {model.name}", settings.warmup_steps + settings.steps) as advance:
        try:
            run = simulate(model, space, start, schedule=schedule, progress=advance, **options)
        except BlowUpError as error:
            run, failure = error.run, error

    assert run.final is not None and run.seconds is not None
    every = min(settings.every, settings.steps)
    steps = range(start.step + settings.warmup_steps + every, run.final.step + 1, every)
    series = series_of(run, config.observables)
    runs.write_run(out, run, steps, series)
    particle_steps = run.replicas * run.particles * (run.final.step - start.step)
    cost = 1e9 * run.seconds / particle_steps if particle_steps else math.nan
    summary = runs.summarize(run, series)
    summary |= {"ns_per_particle_step": cost, "error": failure and str(failure)}
    if model.name in CLASSIFIERS and CLASSIFIERS[model.name].applies(space):
        summary["states"] = CLASSIFIERS[model.name](run)
    (out / "summary.json").write_text(runs.to_json(summary), encoding="utf-8")
    _log(out / "tensorboard", run, steps, series)
    if failure is not None:
        print(f"The {run.frames} frames and the last state before the blow-up are in {out}.")
        raise failure
    size = f"{run.replicas} × {run.particles} particles, {run.frames} frames"
    print(f"{model.name}: {size}, {cost:.3g} ns per particle and step.")
    print_observables(summary["observables"])
    if "states" in summary:
        print(f"States: {tally(summary['states'])}.")
    print_location(out)


def _log(folder: Path, run: Trajectory, steps: range, series: Mapping[str, Series]) -> None:
    """The observables' means over the replicas, and a few pictures of the first."""
    from torch.utils.tensorboard import SummaryWriter

    from torchswarm.plots import picture

    with SummaryWriter(folder) as writer:
        for name, (value, weight) in series.items():
            means = particle_mean(value.T, weight.T > 0).filled().tolist()
            stride = 1 + len(means) // 1000  # TensorBoard draws no more
            for step, mean in zip(steps[::stride], means[::stride], strict=False):
                writer.add_scalar(f"observable/{name}", mean, step)
        for frame in range(run.frames)[:: -(1 + run.frames // PICTURES)][::-1]:
            title = f"t = {run.time[frame]:.6g}"
            writer.add_image("swarm", picture({title: run}, frame), steps[frame], dataformats="HWC")
