import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import filelock
import gsd.hoomd
import pandas as pd
import pytest
import torch
from folders import content
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchswarm as ts
from torchswarm import resources
from torchswarm.config import load_config, schema
from torchswarm.engines.fused.engine import FusedEngine
from torchswarm.running import stopping
from torchswarm.running.progress import Progress
from torchswarm.store import results
from torchswarm.store.runs import read_state

TESTS = Path(__file__).parents[1]
RUN = "simulate", "morin", "particles=60", "space.size=4", "run.warmup_steps=200", "run.steps=1000", "run.every=10"
SPANNING = "observables=spin,heading_persistence,relative_diffusion"
SCHEDULE = "schedule.noise={kind: ramp, to: 0.3, stairs: 4, steps: 900}"
FIT = "fit vicsek particles=40 space.size=4 run.warmup_steps=50 run.steps=200 fit.targets.polarization=0.7 fit.scan=0"


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(schema, "BLOCK", 7 * 120)
    monkeypatch.setattr(FusedEngine, "stride", lambda *_: 53)
    monkeypatch.setattr("torchswarm.workflows.simulating.PICTURES", 1)


def signal_at(monkeypatch, step, number):
    add = Progress.add

    def adding(self, stretch):
        before = self.done
        add(self, stretch)
        if before < step <= self.done:
            os.kill(os.getpid(), number)

    monkeypatch.setattr(Progress, "add", adding)


def kill_repeatedly(kills, folder, command):
    done = subprocess.run([sys.executable, TESTS / "killing.py", str(kills), folder, *command], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    print(counts := json.loads(done.stdout))
    return counts


@pytest.mark.parametrize(
    "kills", [pytest.param(6, marks=pytest.mark.slow), pytest.param(50, marks=pytest.mark.validate)]
)
def test_a_run_that_is_killed_at_random_moments_resumes_to_the_same_bits(tmp_path, kills):
    counts = kill_repeatedly(kills, tmp_path, [*RUN, "particles=600", "space.size=12", "run.steps=3000", SCHEDULE])
    assert counts["kills"] >= kills
    assert kills < 50 or counts["in a write"] > 5


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_parameters(tmp_path):
    assert kill_repeatedly(3, tmp_path, FIT.split())["kills"] >= 3


@pytest.mark.parametrize(
    ("number", "step", "more"),
    [
        (signal.SIGINT, 100, SPANNING),
        (signal.SIGTERM, 700, SPANNING),
        (signal.SIGTERM, 220, "run.engine=tensor run.steps=150"),
        (signal.SIGINT, 1200, "run.dtype=float64"),
    ],
)
def test_a_signal_saves_the_run_and_it_goes_on_exactly(cli, tmp_path, monkeypatch, number, step, more):
    assert cli(*RUN, SCHEDULE, *more.split(), "--out", tmp_path / "whole")[0] == 0
    signal_at(monkeypatch, step, number)
    status, _, error = cli(*RUN, SCHEDULE, *more.split(), "--out", tmp_path / "broken")
    assert (status, number.name in error, "--resume" in error) == (128 + number, True, True)
    assert step <= read_state(tmp_path / "broken").step < step + 101
    assert cli("simulate", tmp_path / "broken" / "config.yaml", "--out", tmp_path / "broken", "--resume")[0] == 0
    assert content(tmp_path / "broken") == content(tmp_path / "whole")
    board = EventAccumulator(str(tmp_path / "broken" / "tensorboard")).Reload()
    assert [event.step for event in board.Scalars("observable/spin")] == pd.read_csv(
        tmp_path / "whole" / "observables.csv"
    ).step[::2].tolist()


def test_a_signal_stops_a_fit_and_says_how_to_go_on(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(ts.fit.SwarmFit, "_iterate", lambda *_: os.kill(os.getpid(), signal.SIGTERM))
    status, _, error = cli(*FIT.split(), "--out", tmp_path)
    assert (status, "--resume" in error) == (143, True)


@pytest.mark.parametrize("room", [20_000, 150_000, 380_000])
def test_after_a_full_disk_the_run_opens_and_goes_on_exactly(cli, tmp_path, monkeypatch, room):
    cli(*RUN, "--out", tmp_path / "whole")
    monkeypatch.setattr(stopping.Pace, "due", lambda _: True)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        status, _, error = cli(*RUN, "--out", tmp_path / "full")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert (status, error.count("\n"), "cannot write" in error, "--resume" in error) == (1, 1, True, True)
    if room > 100_000:
        with gsd.hoomd.open(tmp_path / "full" / "trajectory" / "replica_0.gsd") as frames:
            assert 0 < len(frames) == ts.read(tmp_path / "full").frames < 100
    assert cli(*RUN, "--out", tmp_path / "full", "--resume")[0] == 0
    assert content(tmp_path / "full") == content(tmp_path / "whole")


@pytest.mark.parametrize("first", [15, 140, 555])
def test_a_finished_run_is_extended_to_the_bits_of_a_longer_one(cli, tmp_path, first):
    cli(*RUN, SPANNING, "--out", tmp_path / "whole")
    cli(*RUN, SPANNING, f"run.steps={first}", "--out", tmp_path / "grown")
    for threads in (2, 1):  # the second time there is nothing left to do
        assert cli(*RUN, SPANNING, f"run.threads={threads}", "--out", tmp_path / "grown", "--resume")[0] == 0
        assert content(tmp_path / "grown") == content(tmp_path / "whole")


def test_a_folder_holds_what_simulate_returns_and_what_made_it(cli, tmp_path):
    cli(*RUN, SPANNING, "--out", tmp_path)
    config = load_config(tmp_path / "config.yaml")
    model, stored = config.build_model(), ts.read(tmp_path)
    run = ts.simulate(model, config.space.build(), config.build_start(model), 1000, 10, warmup_steps=200)
    for name in ("position", "image", "heading", "speed", "turn_rate", "time"):
        assert torch.equal(getattr(stored, name), getattr(run, name))
    table = pd.read_csv(tmp_path / "observables.csv").query("replica == 1")
    assert table.step.tolist() == list(range(210, 1201, 10))
    assert table.heading_persistence[1:].tolist() == pytest.approx(ts.observables.heading_persistence(run)[1].tolist())
    part = ts.read(tmp_path, frames="5:20:3", replica=1)
    assert torch.equal(part.position[0], run.position[1, 5:20:3])
    torch.testing.assert_close(part.time, run.time[5:20:3])
    record = json.loads((tmp_path / "provenance.json").read_text())
    assert (record["format_version"], record["seed"]) == (1, 1)
    assert record["environments"][0]["torch"] == torch.__version__


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.noise=0.02", "model.noise was 0.01"),
        ("seed=2", "seed was 1"),
        ("run.dtype=float64", "run.dtype was 'float32'"),
        ("run.engine=tensor", "run.engine was 'auto'"),
        ("run.steps=2000", "schedule.speed.steps was 1000"),
        ("run.steps=500 schedule.speed.steps=1000", "already has 1000"),
    ],
)
def test_resuming_with_other_physics_is_refused_by_its_key(cli, tmp_path, change, message):
    arguments = *RUN, "schedule.speed={kind: ramp, to: 1, stairs: 2}", "--out", tmp_path
    cli(*arguments)
    before = content(tmp_path), (tmp_path / "config.yaml").read_text()
    status, _, error = cli(*arguments, *change.split(), "--resume")
    assert (status, message in error) == (2, True)
    assert (content(tmp_path), (tmp_path / "config.yaml").read_text()) == before


@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
@pytest.mark.parametrize("command", [RUN, FIT.split(), ("sweep", *RUN[1:], "sweep.seeds=2")], ids=lambda one: one[0])
def test_two_processes_cannot_write_one_folder(cli, tmp_path, command, flag):
    with filelock.FileLock(tmp_path / results.LOCK):
        status, _, error = cli(*command, "--out", tmp_path, flag)
        assert (status, "another process" in error, os.listdir(tmp_path)) == (2, True, [results.LOCK])


def test_a_folder_of_another_kind_or_version_or_with_a_file_cut_short_is_refused(cli, tmp_path):
    cli(*RUN, "--out", tmp_path)
    assert "holds a simulation, not a fit" in cli(*FIT.split(), "--out", tmp_path, "--resume")[2]
    os.truncate(tmp_path / "trajectory" / "replica_1.gsd", 50_000)
    assert "replica_1.gsd is shorter" in cli(*RUN, "--out", tmp_path, "--resume")[2]
    assert "replica_1.gsd" in cli("analyze", tmp_path)[2]
    torch.save({"format_version": 2}, tmp_path / "checkpoint.pt")
    assert "newer torchswarm" in cli(*RUN, "--out", tmp_path, "--resume")[2]


def test_resuming_with_other_packages_warns_and_is_recorded(cli, tmp_path, monkeypatch):
    cli(*RUN, "run.steps=100", "--out", tmp_path)
    monkeypatch.setattr(results, "__version__", "99")
    status, _, error = cli(*RUN, "run.steps=200", "--out", tmp_path, "--resume")
    record = json.loads((tmp_path / "provenance.json").read_text())
    assert (status, f"last ran with torchswarm {ts.__version__}" in error) == (0, True)
    assert [one["torchswarm"] for one in record["environments"]] == [ts.__version__, "99"]


def test_a_run_that_cannot_fit_is_refused_at_once_and_the_estimate_of_its_disk_is_fair(cli, tmp_path, monkeypatch):
    assert "of free disk" in cli(*RUN, "run.steps=1e15", "--out", tmp_path)[2]
    cli(*RUN, "--out", tmp_path / "a")
    used = sum(path.stat().st_size for path in (tmp_path / "a").glob("trajectory/*"))
    for free, status in ((used, 2), (1.5 * used, 0)):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, free=free: shutil._ntuple_diskusage(0, 0, free))
        assert cli(*RUN, "--out", tmp_path / "b")[0] == status
    model, space = ts.models.Vicsek(), ts.Periodic(4)
    with pytest.raises(ts.InputError, match=r"GB of memory.*ts\.stream"):
        ts.simulate(model, space, ts.start.random(model, space, 30), 10**12)


def test_the_memory_of_a_clusters_job_is_that_of_its_control_group(tmp_path, monkeypatch):
    (tmp_path / "slurm" / "job").mkdir(parents=True)
    for name, text in {"own": "0::/slurm/job", "slurm/memory.max": "5000000", "slurm/job/memory.max": "max"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    assert resources._host_memory.__wrapped__() == 5_000_000
