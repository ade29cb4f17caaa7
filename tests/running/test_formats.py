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
