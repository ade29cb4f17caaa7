"""The commands in a batch job, on Windows, in a pipe, and where little may be written."""

import json
import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import torch

import torchswarm as ts
from torchswarm.config import user_layer
from torchswarm.running.workers import Workers
from torchswarm.sweeps.points import plan_sweep

SMALL = "vicsek", "particles=20", "space.size=3", "replicas=4", "run.warmup_steps=20", "run.steps=60"
FIT = "fit", *SMALL, "fit.targets.polarization=0.7", "fit.scan=0", "fit.iterations=2"
COMMAND = sys.executable, "-m", "torchswarm"
UNPRIVILEGED = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.getuid() == 0 else []


def parameters(folder):
    return json.loads((folder / "fit.json").read_text())["parameters"]


@pytest.mark.slow
@pytest.mark.parametrize("job", [{"SLURM_NTASKS": "4", "SLURM_PROCID": "1"}, {"SLURM_NTASKS": "1"}], ids=str)
def test_a_fit_in_a_slurm_job_is_the_same_fit_and_has_its_log(cli, tmp_path, job):
    cli(*FIT, "--out", tmp_path / "plain")
    cli(*FIT, "model.noise=0.9", "--out", tmp_path / "other")
    shutil.copy(tmp_path / "other" / "checkpoint.ckpt", tmp_path / "hpc_ckpt_1.ckpt")
    environment = os.environ | {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "fits", "SLURM_LOCALID": "1"} | job
    subprocess.run([*COMMAND, *FIT, "--out", "job"], cwd=tmp_path, env=environment, check=True)
    assert parameters(tmp_path / "job") == parameters(tmp_path / "plain")
    assert [path.stat().st_size > 1000 for path in tmp_path.glob("job/tensorboard/fit/events*")] == [True]


def test_a_cluster_that_has_no_workers_yet_gets_enough_batches_to_grow_on(tmp_path):
    points = plan_sweep(user_layer("vicsek", [*SMALL[1:], "sweep.seeds=200"]))
    workers = Workers(tmp_path)
    workers.cluster = types.SimpleNamespace(threads=lambda: 0)
    assert len(workers.batches(points[0].jobs)) == 200


@pytest.mark.slow
@pytest.mark.parametrize("cache", [True, False])
def test_a_read_only_install_without_a_home_compiles(tmp_path, cache):
    package = Path(ts.__file__).parent
    shutil.copytree(package, tmp_path / "site" / "torchswarm", ignore=shutil.ignore_patterns("__pycache__"))
    for path in (tmp_path / "site").rglob("*"):
        path.chmod(0o555)
    environment = {"PYTHONPATH": str(tmp_path / "site"), "HOME": os.devnull, "PATH": os.environ["PATH"]}
    environment |= {"TORCHSWARM_CACHE": str(tmp_path / "cache")} if cache else {}
    code = (
        "import torch, torchswarm as ts; print(ts.__file__, ts.Trajectory(torch.eye(2)[None, None]).nearest.tolist())"
    )
    done = subprocess.run(
        [*UNPRIVILEGED, sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout == f"{tmp_path}/site/torchswarm/__init__.py [[[1, 0]]]\n", done.stderr
    assert (any(tmp_path.glob("cache/**/*.nbi")), "TORCHSWARM_CACHE" in done.stderr) == (cache, not cache)


@pytest.mark.slow
def test_a_fit_prints_in_a_code_page_of_windows(tmp_path):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    output = subprocess.run(
        [*COMMAND, *FIT, "--out", tmp_path], env=environment, capture_output=True, check=True
    ).stdout
    assert "The verdict" in output.decode("cp1252") and parameters(tmp_path)


@pytest.mark.slow
def test_a_closed_pipe_loses_no_result(tmp_path):
    np.save(tmp_path / "tracks.npy", np.random.default_rng(0).normal(size=(9, 3, 2)).cumsum(0))
    for arguments, result in (
        (["sweep", *SMALL, "sweep.seeds=2", "--out", "sweep"], "sweep/table.csv"),
        (["export", "tracks.npy", "--out", "tracks.csv"], "tracks.csv"),
    ):
        reading, writing = os.pipe()
        os.close(reading)
        status = subprocess.run([*COMMAND, *arguments], cwd=tmp_path, stdout=writing, stderr=writing).returncode
        os.close(writing)
        assert (status, (tmp_path / result).exists()) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "result"),
    [
        (("simulate", *SMALL), "summary.json"),
        (FIT, "fit.json"),
        (("sweep", *SMALL, "sweep.seeds=2"), "table.csv"),
        (("reproduce", "gregoire", "--only=mean_field"), "figures/mean_field.csv"),
    ],
    ids=lambda value: value[0],
)
def test_a_picture_that_fails_loses_no_result(cli, tmp_path, monkeypatch, arguments, result):
    def fail(*_, **__):
        raise RuntimeError("no font")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    monkeypatch.setattr("PIL.ImageDraw.ImageDraw.text", fail)
    status, _, error = cli(*arguments, "--out", tmp_path)
    assert (status, "could not be drawn (RuntimeError: no font)" in error, (tmp_path / result).exists()) == (
        0,
        True,
        True,
    )


@pytest.mark.parametrize(
    "job", ["simulate", "sweep sweep.seeds=2", "fit fit.targets.speed=1", "fit --data", "simulate start="]
)
def test_a_billion_replicas_are_refused_in_a_line(cli, tmp_path, job):
    cli("simulate", *SMALL, "--out", run := tmp_path / "run")
    name, *more = job.replace("--data", f"fit.segments=1 --data {run}").replace("start=", f"start={run}").split()
    status, _, error = cli(name, *SMALL, *more, "replicas=1e9", "--out", tmp_path / "big")
    assert (status, "GB of memory" in error) == (2, True)


@pytest.mark.slow
def test_a_movie_into_a_read_only_folder_is_refused_in_a_line(cli, tmp_path):
    cli("simulate", *SMALL, "--out", tmp_path / "run")
    (tmp_path / "locked").mkdir(0o555)
    command = [*UNPRIVILEGED, *COMMAND, "render", "run", "--out", "locked/a.mp4"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (
        2,
        "Error: cannot write locked/a.mp4: Permission denied. Choose another place.\n",
    )


def test_a_folder_with_a_users_model_runs_and_resumes_after_a_move(cli, tmp_path):
    (code := tmp_path / "code").mkdir()
    (code / "my_constants.py").write_text("NOISE = 0.3")
    lines = "import torchswarm as ts", "from my_constants import NOISE", "class Mine(ts.models.Vicsek):"
    (code / "mine.py").write_text("\n".join(lines) + "\n    noise = ts.models.fields.quantity(NOISE)")
    assert cli("simulate", code / "mine.py", *SMALL[1:], "--out", tmp_path / "run")[0] == 0
    shutil.rmtree(code)
    del sys.modules["my_constants"]
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    assert [path.name for path in moved.glob("*.*") if str(tmp_path).encode() in path.read_bytes()] == []
    assert cli("simulate", moved / "config.yaml", "run.steps=80", "--out", moved, "--resume")[0] == 0
    assert cli("simulate", moved / "config.yaml", "--out", tmp_path / "again")[0] == 0
    assert torch.equal(ts.read(moved).position, ts.read(tmp_path / "again").position)


@pytest.mark.parametrize("umask", [0o002, 0o077])
def test_gsd_files_have_the_permissions_of_the_umask(cli, tmp_path, umask):
    before = os.umask(umask)
    try:
        cli("simulate", *SMALL, "--out", tmp_path)
        cli("export", tmp_path, "--out", tmp_path / "a.gsd")
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o777 for path in tmp_path.rglob("*.gsd")} == {0o666 & ~umask}


def test_no_short_series_that_varies_has_an_error_of_zero():
    for values in torch.cartesian_prod(*[torch.tensor([1.0, 2.0], dtype=torch.float64)] * 9)[1:-1, None]:
        error = ts.observables.estimate(ts.observables.Series(values, torch.ones_like(values))).stderr
        assert error > 0.2 * values.std() / 3, values
