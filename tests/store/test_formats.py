"""Folders that earlier releases wrote. Never write these fixtures again: add new ones for a new format."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchswarm as ts

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def stored(tmp_path):
    return lambda name: Path(shutil.copytree(FIXTURES / name, tmp_path / name))


def test_a_run_of_format_1_opens_and_resumes(cli, stored, tmp_path):
    folder = stored("run_v1")
    before, table = ts.read(folder), pd.read_csv(folder / "observables.csv")
    assert (before.position.shape, before.final.step) == ((2, 8, 12, 2), 50)
    assert ts.observables.polarization(before).T.flatten().tolist() == pytest.approx(table.polarization.tolist())
    assert cli("simulate", folder / "config.yaml", "run.steps=80", "--out", folder, "--resume")[0] == 0
    cli("simulate", folder / "config.yaml", "--out", tmp_path / "new")
    after, new = ts.read(folder), ts.read(tmp_path / "new")
    assert torch.equal(after.position[:, :8], before.position)
    torch.testing.assert_close(after.unwrapped(), new.unwrapped(), atol=1e-9, rtol=0)
    pd.testing.assert_frame_equal(*(pd.read_csv(one / "observables.csv") for one in (folder, tmp_path / "new")))


def test_a_fit_of_format_1_opens_and_resumes(cli, stored):
    folder = stored("fit_v1")
    before = json.loads((folder / "fit.json").read_text())
    points = torch.load(folder / "checkpoint.ckpt", weights_only=True)["torchswarm"]["search"]["points"]
    assert cli("fit", folder / "config.yaml", "fit.iterations=30", "--out", folder, "--resume")[0] == 0
    after = json.loads((folder / "fit.json").read_text())
    later = torch.load(folder / "checkpoint.ckpt", weights_only=True)["torchswarm"]["search"]["points"]
    assert (before["iterations"], before["converged"], after["converged"]) == (2, False, True)
    assert torch.equal(torch.stack(later[:2]), torch.stack(points))
    assert after["statistics"]["polarization"]["fitted"] == pytest.approx(0.7, abs=0.02)


def test_a_sweep_of_format_1_resumes_without_repeating_a_run(cli, stored):
    folder = stored("sweep_v1")
    before = pd.read_csv(folder / "table.csv")
    status, output, _ = cli(
        "sweep", folder / "config.yaml", "sweep.model.noise=0.1,0.5,0.9", "--out", folder, "--resume"
    )
    assert (status, "3 runs, 2 of them done" in output) == (0, True)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "table.csv")[:2], before)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["command", "folder"])
def test_an_unfinished_fit_to_a_recording_goes_on_with_the_settings_that_it_began_with(cli, stored, source):
    folder = stored("fit_recorded_v1")
    began = ts.load_config(folder / "config.yaml")
    points = torch.load(folder / "checkpoint.ckpt", weights_only=True)["torchswarm"]["search"]["points"]
    command = ["steering", "space.radius=8", "fit.free=noise,alignment", "replicas=8", "fit.scan=0"]
    arguments = command if source == "command" else [folder / "config.yaml"]
    for iterations in (3, 40):  # the second time, the folder is of today's format
        more = f"fit.iterations={iterations}", "--data", folder / "tracks.npy", "--fps", 20
        assert cli("fit", *arguments, *more, "--out", folder, "--resume")[0] == 0
    after = json.loads((folder / "fit.json").read_text())
    later = torch.load(folder / "checkpoint.ckpt", weights_only=True)["torchswarm"]["search"]["points"]
    assert torch.equal(torch.stack(later[:2]), torch.stack(points))
    assert list(after["statistics"]) == began.fit.statistics
    assert (after["camera"]["jitter"], after["tracks"]["swaps"]) == (0, 0)
    assert after["parameters"]["alignment"]["start"] == pytest.approx(began.model["alignment"])
    # The release that began this fit ended it at 0.364 ± 0.074 and 2.39 ± 0.42.
    assert after["parameters"]["noise"]["value"] == pytest.approx(0.364, abs=0.074)
    assert after["parameters"]["alignment"]["value"] == pytest.approx(2.39, abs=0.42)


def test_a_checkpoint_of_format_1_resumes_from_python_too(stored):
    folder = stored("fit_recorded_v1")
    config = ts.load_config(folder / "config.yaml")
    with pytest.warns(UserWarning, match="impossible jumps"):
        recording = ts.read(folder / "tracks.npy", 20, config.space.build())
    fit = ts.fit.SwarmFit(config.build_model(), config.fit.free, iterations=3, seed=1)
    data = ts.fit.SwarmData(ts.fit.Recorded(recording, config.fit.statistics, 8))
    ts.fit.quiet_trainer().fit(fit, data, ckpt_path=folder / "checkpoint.ckpt", weights_only=True)
    assert (fit.result.iterations, fit.result.camera.exact, fit.free.signed.any()) == (3, True, False)


def test_a_fit_and_a_sweep_of_format_1_load_in_python():
    found, stored = ts.load_fit(FIXTURES / "fit_v1"), json.loads((FIXTURES / "fit_v1" / "fit.json").read_text())
    described = found.describe()
    assert [
        key for key in stored.keys() - {"format_version", "data", "fps", "model"} if described[key] != stored[key]
    ] == []
    assert stored["model"].items() <= described["model"].items()
    assert found.model.noise.item() == stored["parameters"]["noise"]["value"]
    table = ts.load_sweep(FIXTURES / "sweep_v1")
    pd.testing.assert_frame_equal(table.to_pandas(), pd.read_csv(FIXTURES / "sweep_v1" / "table.csv"))
    with pytest.raises(ts.InputError, match="has not finished"):
        ts.load_fit(FIXTURES / "fit_recorded_v1")
    with pytest.raises(ts.InputError, match="holds a sweep, not a fit"):
        ts.load_fit(FIXTURES / "sweep_v1")
