import csv
import math

import freud
import gsd.hoomd
import numpy as np
import pandas as pd
import pytest
import torch
from swarms import swarm

import torchswarm as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchswarm.io.ReadingNote")
NAMES = ["=1+1", "+a", "-2+3", "@SUM(A1)", "''=x", "-7", "007", 'Zoë, "the fast"']


@pytest.mark.parametrize("name", ["vicsek", "newman_sayama", "steering"])
def test_gsd_and_freud_see_the_same_paths_and_headings(tmp_path, name):
    run = ts.simulate(*swarm(name, replicas=1), 60, 6)
    ts.export(run, tmp_path / "a.gsd")
    with gsd.hoomd.open(tmp_path / "a.gsd") as file:
        frames = list(file)
    box = freud.Box.from_box(frames[0].configuration.box, dimensions=2)
    paths = np.array([box.unwrap(frame.particles.position, frame.particles.image) for frame in frames])
    np.testing.assert_allclose(paths[..., :2], run.unwrapped()[0], atol=1e-5)
    assert box.contains(frames[-1].particles.position).all()
    w, _, _, z = frames[-1].particles.orientation.T
    np.testing.assert_allclose(np.column_stack([w * w - z * z, 2 * w * z]), run.direction[0, -1], atol=1e-6)
    pairs = freud.AABBQuery.from_system(frames[-1]).query(
        frames[-1].particles.position, {"r_max": 0.5, "exclude_ii": True}
    )
    assert (
        name != "vicsek" or len(pairs.toNeighborList()) == ts.radius_graph(run.position[:, -1], 0.5, run.space).shape[1]
    )
    back = ts.read(tmp_path / "a.gsd")
    torch.testing.assert_close(
        (back.unwrapped(), back.heading, back.interval), (run.unwrapped(), run.heading, run.interval)
    )
    assert back.space.describe() == run.space.describe()


@pytest.mark.parametrize("ending", [".csv", ".gsd"])
@pytest.mark.parametrize("fps", [None, 29.97])
def test_a_recording_comes_back_with_its_names_gaps_and_clock(tmp_path, ending, fps):
    table = pd.DataFrame({"frame": np.repeat([10, 12, 16], 8), "id": NAMES * 3, "x": np.arange(24) / 7, "y": math.pi})
    recording = ts.read(table.drop(9), fps)
    ts.export(recording, tmp_path / f"a{ending}")
    back = ts.read(tmp_path / f"a{ending}")
    torch.testing.assert_close(back.position, recording.position, equal_nan=True, rtol=1e-15, atol=0)
    assert (back.source.names, back.source.fps, back.interval) == (recording.source.names, fps, recording.interval)


def test_ids_that_look_like_formulas_stay_text(tmp_path):
    ts.export(ts.read(pd.DataFrame({"frame": 0, "id": NAMES, "x": 0, "y": 1})), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        written = {row["id"] for row in csv.DictReader(file)}
    assert written == {"'=1+1", "'+a", "'-2+3", "'@SUM(A1)", "''=x", "-7", "007", 'Zoë, "the fast"'}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_run_folder_gives_back_the_run_and_exports_it(cli, tmp_path, dtype):
    overrides = "particles=20", "replicas=2", "run={warmup_steps: 3, steps: 40, every: 10}", f"run.dtype={dtype}"
    assert cli("simulate", "vicsek", *overrides, "--out", tmp_path)[0] == 0
    model, space, stored = ts.models.Vicsek(), ts.Periodic(16), ts.read(tmp_path)
    run = ts.simulate(
        model, space, ts.start.random(model, space, 20, 2, 1, getattr(torch, dtype)), 40, 10, warmup_steps=3
    )
    for name in ("position", "image", "heading", "speed", "turn_rate", "time", "link_distance"):
        assert torch.equal(getattr(stored, name), getattr(run, name))
    with gsd.hoomd.open(tmp_path / "trajectory" / "replica_1.gsd") as file:
        assert file[-1].configuration.step == 43

    assert "first of 2" in cli("export", tmp_path, "--out", tmp_path / "a.gsd")[1]
    assert "--overwrite" in cli("export", tmp_path, "--out", tmp_path / "a.gsd")[2]
    assert cli("export", tmp_path, "--replica", 1, "--out", tmp_path / "a.gsd", "--overwrite")[0] == 0
    assert cli("export", tmp_path, "--out", tmp_path / "a.csv")[0] == 0
    assert list(pd.read_csv(tmp_path / "a.csv")) == ["replica", "frame", "time", "id", "x", "y", "heading"]
    assert "--replica" in cli("analyze", tmp_path / "a.csv")[2]
    assert ".gsd or .csv" in cli("export", tmp_path, "--out", tmp_path / "a.xyz")[2]
    for back in (
        ts.read(tmp_path / "a.gsd"),
        ts.read(tmp_path / "a.csv", replica=1),
        ts.read(tmp_path / "trajectory" / "replica_1.gsd"),
    ):
        torch.testing.assert_close((back.unwrapped(), back.interval), (run[1].unwrapped(), 10.0))
