import numpy as np
import pytest

import torchswarm as ts
from torchswarm.config import load_config, presets, user_layer
from torchswarm.fit.prepare.recording import resolve_with_recording


def test_overrides_win_over_the_file_and_that_over_the_preset(tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text("model: {name: morin, noise: 3e-3, speed: 1}\nrun: {every: 010}\n", encoding="utf-16")
    config = load_config(path, ["model.speed=2", "space.size=[8, 9]", "run.steps=1e3"])
    assert [config.model[key] for key in ("noise", "speed", "anticipation")] == [0.003, 2, 1.2566]
    assert (config.space.build().size, config.run.every, config.run.steps, config.particles) == (
        (8, 9),
        10,
        1000,
        2048,
    )


@pytest.mark.parametrize("name", presets())
def test_a_preset_builds_and_its_resolved_form_gives_the_same_config(name, tmp_path):
    config = load_config(name)
    assert config.build_start(config.build_model()).particles == config.particles
    (tmp_path / "config.yaml").write_text(config.to_yaml())
    assert load_config(tmp_path / "config.yaml") == config


@pytest.mark.parametrize(
    ("overrides", "space"),
    [
        (["space.kind=open"], "Open()"),
        (["space.kind=circle"], "Circle(radius=8, center=(0, 0))"),
        (["space={kind: circle, radius: 3}"], "Circle(radius=3, center=(0, 0))"),
        (["space.kind=rectangle"], "Rectangle(size=(16, 16), center=(8, 8))"),
    ],
)
def test_another_kind_of_space_keeps_what_still_makes_sense(overrides, space):
    assert repr(load_config("vicsek", overrides).space.build()) == space


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model: vicsek\nseed: 1\nseed: 2\n", "line 3: the key 'seed' appears twice"),
        ("model: [vicsek\n", "Correct the YAML"),
        ("- 1\n", "is not a config"),
        ("particles: 5\n", "needs model.name"),
        ("modle: vicsek\n", "Did you mean 'model'"),
        ("model: !!python/object/apply:os.getcwd []\n", "constructor"),
    ],
)
def test_a_faulty_file_is_explained(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(ts.InputError, match=message):
        load_config(tmp_path / "bad.yaml")


@pytest.mark.parametrize("space", [ts.Circle(15, (40, 30)), ts.Rectangle((30, 20), (0, 5))], ids=repr)
def test_the_arena_and_the_start_come_from_the_recording_unless_given(tmp_path, space):
    model = ts.models.Steering(speed=3, noise=0.4, alignment=0, attraction=0, repulsion=0)
    np.save(tmp_path / "a.npy", ts.simulate(model, space, ts.start.random(model, space, 60), 400).position[0])
    config, recording, _ = resolve_with_recording(user_layer("steering", ["model.alignment=7"]), tmp_path / "a.npy", 20)
    assert recording.space.kind == space.kind
    assert (*recording.space.center, *recording.space.size) == pytest.approx((*space.center, *space.size), abs=0.05)
    assert (config.particles, config.model["dt"], config.model["alignment"]) == (60, 0.05, 7)
    assert config.model["speed"] == pytest.approx(3, rel=0.01)


def test_a_config_copied_from_a_chat_with_numbers_in_quotes(text_file):
    text = '```yaml\nmodel:\xa0{name: vicsek, noise: "1e-5", radius: ["1", 2]}\nreplicas: "2"\n```\n'
    config = load_config(text_file(text.encode("utf-16"), "a.yaml"))
    assert (config.model["noise"], config.model["radius"], config.replicas) == (1e-5, [1, 2], 2)
