"""Each job as one Python call: the command's numbers, nothing left on the disk, and a result that shows itself."""

import json
import os
import pickle
import signal
import tempfile

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import torchswarm as ts
from torchswarm.config.keywords import layer_of
from torchswarm.running.progress import Progress
from torchswarm.store.writing import to_json

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::torchswarm.FitWarning")

SMALL = {"particles": 24, "space": ts.Periodic(4), "replicas": 2, "warmup_steps": 10, "steps": 60}
TYPED = "particles=24", "space.size=4", "replicas=2", "run.warmup_steps=10", "run.steps=60"
BRIEF = {"free": ["noise"], "iterations": 2, "scan": 0, "segments": 1, "replicas": 4}
HOSTILE = "<img src=x> $\\frac$"


class Restless(ts.models.Vicsek):
    """A model that is in no file of its own, with a weight that no config holds."""

    def __init__(self, **values):
        super().__init__(**values)
        self.register_buffer("boost", torch.tensor(1.0))

    def update(self, i, sums, noise):
        move = super().update(i, sums, noise)
        return move._replace(speed=move.speed * self.boost.item())


@pytest.fixture
def nowhere(tmp_path, monkeypatch):
    """The working and the temporary folder, which must stay empty."""
    (folder := tmp_path / "nowhere").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert [path.name for path in folder.iterdir() if not path.name.startswith("torchinductor")] == []


@pytest.fixture(scope="module")
def school():
    model, tank = ts.models.Steering(dt=0.1, wall_avoidance=2), ts.Circle(5)
    return ts.simulate(model, tank, ts.start.random(model, tank, 8, dtype=torch.float64), 120)


def shows_itself(result, text):
    assert len(repr(result)) < 700
    assert text in result._repr_html_()
    assert type(result.to_pandas()) is pd.DataFrame
    figure = result.plot().figure
    figure.canvas.draw()
    assert figure.number in pyplot.get_fignums()
    pyplot.close(figure)


def test_a_run_and_a_state_show_themselves(school):
    shows_itself(school, "particles=8")
    assert repr(school.final) == "State(replicas=1, particles=8, step=120, dtype=torch.float64, device=cpu)"


def test_a_simulation_gives_the_commands_numbers(cli, tmp_path, nowhere):
    cli("simulate", "vicsek", *TYPED, "model.noise=0.4", "--out", tmp_path / "run")
    stored, found = (
        json.loads((tmp_path / "run" / "summary.json").read_text()),
        ts.run_simulation("vicsek", noise=0.4, **SMALL),
    )
    assert found.summary["observables"] == stored["observables"]
    assert torch.equal(found.run.position, ts.read(tmp_path / "run").position)
    assert torch.equal(
        ts.run_simulation("vicsek", noise=0.4, **SMALL, out=tmp_path / "own").run.position, found.run.position
    )
    shows_itself(found, "polarization")


def test_an_analysis_gives_the_commands_numbers(cli, tmp_path, school, nowhere):
    ts.export(school, path := tmp_path / "tracks.csv", pixel=0.02)
    with pytest.warns(UserWarning, match="Jitter spoils|taken to be in s"):
        found = ts.analyze(path)
    assert json.loads(to_json(found.summary)) == json.loads(cli("analyze", path, "--json")[1])
    assert found.summary["camera"]["pixel"] == pytest.approx(0.02)
    shows_itself(found, "8 individuals")


def test_a_sweep_gives_the_commands_table_and_loads_again(cli, tmp_path, nowhere):
    cli("sweep", "morin", *TYPED, "sweep.model.noise=0.1,0.5", "sweep.seeds=2", "--out", tmp_path / "sweep")
    table = ts.sweep("morin", {"model.noise": np.array([0.1, 0.5])}, seeds=2, **SMALL)
    for one in (table, ts.load_sweep(tmp_path / "sweep"), pickle.loads(pickle.dumps(table))):
        pd.testing.assert_frame_equal(one.to_pandas(), pd.read_csv(tmp_path / "sweep" / "table.csv"))
        pd.testing.assert_frame_equal(one.runs, pd.read_csv(tmp_path / "sweep" / "runs.csv"))
    assert [len(row.states) for row in table.rows()] == [4, 4]
    assert type(table[["spin"]]) is pd.DataFrame
    assert table.plot(x="model.noise", y="spin").get_xlabel() == "model.noise"
    shows_itself(table, "model.noise")


def test_a_sweep_over_one_key_draws_its_means_with_their_errors_and_each_replica():
    table = ts.sweep("vicsek", {"replicas": [3, 2]}, **SMALL, observables=["polarization"])
    (ax,) = table.plot().axes
    curve, _, (bars,) = ax.containers[0]
    by_size = table.sort_values("replicas")
    assert curve.get_xydata().tolist() == by_size[["replicas", "polarization"]].to_numpy().tolist()
    assert [np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()] == pytest.approx(by_size.polarization_stderr.tolist())
    assert sorted(ax.lines[0].get_ydata()) == sorted(table.runs.polarization)
    pyplot.close("all")


@pytest.mark.parametrize("method", ["statistics", "likelihood"])
def test_a_fit_gives_the_commands_numbers_from_a_file_or_a_trajectory_and_loads_again(
    cli, tmp_path, school, nowhere, method
):
    np.save(path := tmp_path / "tracks.npy", school.position[0].numpy())
    keys = "fit.free=noise", "fit.iterations=2", "fit.scan=0", "fit.segments=1", "replicas=4", f"fit.method={method}"
    assert cli("fit", "steering", *keys, "--data", path, "--fps", 10, "--out", tmp_path / "fit")[0] == 0
    stored, loaded = json.loads((tmp_path / "fit" / "fit.json").read_text()), ts.load_fit(tmp_path / "fit")
    found = ts.fit_model("steering", path, fps=10, method=method, **BRIEF)
    assert isinstance(found.space, ts.Circle)  # the tank is found, as by the command
    for one in (found, loaded):
        assert json.loads(to_json(one.describe())).items() <= stored.items()
        assert (type(one), one.config, repr(one)) == (type(found), found.config, repr(found))
    assert ts.fit_model("steering", ts.read(path), fps=10, method=method, **BRIEF).parameters == found.parameters
    assert ts.run_simulation(found.config, warmup_steps=0, steps=20).run.space.describe() == found.space.describe()
    shows_itself(found, "noise")


def test_a_fit_warns_if_it_has_not_converged_and_keeps_names_as_text(school):
    table = ts.to_pandas(school)[["frame", "id", "x", "y"]].astype({"id": str}).replace({"id": {"0": HOSTILE}})
    with pytest.warns(ts.FitWarning, match="did not converge"):
        found = ts.fit_model(ts.models.Steering(dt=0.1, noise=0.3), table, fps=10, space=ts.Circle(5), **BRIEF)
    assert (found.parameters["noise"].start, found.model.speed.item(), found.converged) == (
        pytest.approx(0.3),
        1,
        False,
    )
    assert "&lt;img src=x&gt;" in found._repr_html_() and "<img" not in found._repr_html_()


def test_a_run_keeps_its_own_space_and_clock_in_a_fit(school):
    found = ts.fit_model("steering", school, method="likelihood", free="noise")
    assert (found.space.describe(), found.model.dt.item()) == (school.space.describe(), pytest.approx(0.1))
    for wrong, message in [({"fps": 30}, "Leave out fps"), ({"scale": 2}, "scale does not apply")]:
        with pytest.raises(ts.InputError, match=message):
            ts.fit_model("steering", school, **wrong)


def test_an_instance_of_ones_own_is_fitted_resumed_and_loaded(tmp_path):
    model, keys = Restless(), SMALL | {"targets": {"speed": 1.0}, "free": "speed", "scan": 0, "out": tmp_path}
    model.boost = torch.tensor(4.0)
    ts.fit_model(model, **keys, iterations=1)
    found = ts.fit_model(model, **keys, resume=True)
    assert (type(found.model), found.parameters["speed"].value) == (Restless, pytest.approx(0.25, rel=1e-3))
    assert model.speed == 0.5
    with pytest.raises(ts.InputError, match="code has changed"):
        ts.fit_model(Restless(), **keys, resume=True)
    with pytest.raises(ts.InputError, match="not run unasked"):
        ts.load_fit(tmp_path)
    loaded = ts.load_fit(tmp_path, model).model
    assert (loaded.describe(), loaded.boost) == (found.model.describe(), 4)
    assert ts.sweep(Restless, {"model.speed": [0.2]}, **SMALL, observables="speed").speed[0] == pytest.approx(0.2)


def test_a_reproduction_gives_the_commands_claims(cli, tmp_path, nowhere):
    cli(
        "reproduce", "newman-sayama", "sizes=[20]", "noises=[0,9]", "steps=300", "--only=noise", "--out", tmp_path / "p"
    )
    report = ts.reproduce("newman-sayama", sizes=[20], noises=(0, 9), steps=300, only="noise")
    stored = pd.read_csv(tmp_path / "p" / "claims.csv", keep_default_na=False)
    assert report.to_pandas().measured.tolist() == stored.measured.tolist()
    assert len(stored) > 1
    assert "the mill breaks up" in report._repr_html_() and len(repr(report)) < 200
    assert report.plot().axes
    pyplot.close("all")


def test_a_check_returns_what_failed():
    findings = ts.check("steering", species=["a", "b"], speed_b=2, skip=["engines", "gradients"])
    assert [(one.check, one.passed) for one in findings] == [("shift", True), ("rotation", True), ("mirror", True)]


def test_without_a_folder_a_stop_is_a_keyboard_interrupt_and_a_blow_up_holds_its_frames(nowhere, monkeypatch):
    with pytest.raises(ts.BlowUpError) as blown:
        ts.run_simulation("shea_stark", dt=3e-4, start="aster", particles=100, warmup_steps=0, every=1, steps=1000)
    assert blown.value.run.frames == blown.value.step - 1 > 0
    monkeypatch.setattr(Progress, "add", lambda *_: os.kill(os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        ts.run_simulation("vicsek", **SMALL)


def test_settings_are_the_keys_of_a_config_however_they_are_written(tmp_path):
    (path := tmp_path / "a.yaml").write_text("model: vicsek\nrun: {every: 7}")
    wanted = {"model": {"name": "vicsek", "noise": 0.3}, "run": {"every": 7, "steps": 5, "dtype": "float64"}}
    for settings in (
        {"noise": np.float64(0.3), "steps": 5, "dtype": torch.float64},
        {"model.noise": 0.3, "run": {"steps": 5}, "run.dtype": "float64"},
    ):
        assert layer_of(path, settings, ["run"]) == wanted
    assert layer_of(wanted, {"noise": 0.1}, [])["model"]["noise"] != wanted["model"]["noise"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.run_simulation("vicsek", nois=1), "Did you mean 'noise'"),
        (lambda: ts.run_simulation("vicsek", free=["noise"]), "unknown setting 'free'"),
        (lambda: ts.run_simulation("vicsek", resume=True), "nothing to resume"),
        (lambda: ts.run_simulation(torch.nn.Linear(1, 1)), "not a Linear"),
        (lambda: ts.fit_model("vicsek", smoothing=0.1), "model.smoothing or fit.smoothing"),
        (lambda: ts.fit_model("vicsek"), "Give fit.targets, or a recording"),
        (lambda: ts.sweep("vicsek", [0.1, 0.2]), "under their keys"),
        (lambda: ts.sweep("vicsek", {"noise": [0.1]}), "Did you mean 'model.noise'"),
        (lambda: ts.load_fit("absent"), "holds no results"),
    ],
)
def test_a_bad_call_names_its_cause(call, message, nowhere):
    with pytest.raises(ts.InputError, match=message):
        call()
