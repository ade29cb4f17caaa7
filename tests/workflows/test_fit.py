import json

import lightning
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchswarm as ts
from torchswarm.fit import SwarmData, SwarmFit, Typed
from torchswarm.models import Morin, Vicsek

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:::lightning")]
STATISTICS = ["polarization", "local_alignment", "heading_persistence", "nearest_neighbor_distance"]


def test_a_plain_trainer_recovers_typed_targets_and_fills_tensorboard(tmp_path):
    truth, space = Morin(noise=0.1, relaxation_time=0.5, dt=0.05), ts.Periodic(4)
    run = ts.simulate(truth, space, ts.start.random(truth, space, 48, 16, seed=9), 4000, 4, warmup_steps=400)
    targets = {name: value.mean for name, value in ts.observables.measure(run, STATISTICS).items()}
    fit = SwarmFit(truth.replace(noise=0.2, relaxation_time=0.25), ["noise", "relaxation_time"], scan=0)
    data = SwarmData(Typed(targets, space, ts.start.random(truth, space, 48, 8), 800, 4, warmup_steps=400))
    trainer = lightning.Trainer(max_epochs=30, default_root_dir=tmp_path, accelerator="cpu")
    trainer.fit(fit, data)

    assert fit.result.converged
    assert fit.result.parameters["noise"].value == pytest.approx(0.1, rel=0.05)
    assert fit.result.model.relaxation_time.item() == pytest.approx(0.5, rel=0.05)
    board, aims = (EventAccumulator(trainer.logger.log_dir + suffix).Reload() for suffix in ("", "_target"))
    assert {"loss", "parameter/noise", "statistic/polarization", "update/gradient_norm"} <= set(board.Tags()["scalars"])
    assert board.Scalars("loss")[-1].value < board.Scalars("loss")[0].value / 100
    assert board.Scalars("parameter/noise")[0].value == pytest.approx(0.2)
    assert aims.Scalars("statistic/polarization")[-1].value == pytest.approx(targets["polarization"])
    assert board.Images("swarm")


def test_the_command_recovers_a_wrapped_recording_with_gaps(cli, tmp_path):
    truth, space = Vicsek(noise=0.25), ts.Periodic(7)
    position = ts.simulate(truth, space, ts.start.random(truth, space, 100), 400, warmup_steps=200).position[0].numpy()
    position[np.random.default_rng(0).random(position.shape[:2]) < 0.05] = np.nan
    np.save(tmp_path / "flock.npy", position)
    overrides = "model.noise=0.5", "model.radius=0.5", "fit.free=[noise, radius]", "space.size=7", "replicas=8"
    status, output, _ = cli("fit", "vicsek", *overrides, "--data", tmp_path / "flock.npy", "--out", tmp_path / "fit")
    result = json.loads((tmp_path / "fit" / "fit.json").read_text())
    assert (status, result["converged"], "The fit converged" in output) == (0, True, True)
    for name, value in {"noise": 0.25, "radius": 1}.items():
        found = result["parameters"][name]
        assert abs(found["value"] - value) < 3 * found["stderr"] < 0.15 * value
    assert result["statistics"]["polarization"]["fitted"] == pytest.approx(
        result["statistics"]["polarization"]["target"], abs=0.01
    )
