import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from swarms import swarm

import torchswarm as ts
from torchswarm.config import load_config
from torchswarm.schedules import Schedule, loop, quench, ramp


@pytest.mark.parametrize("engine", ["fused", "tensor"])
def test_a_quench_is_two_runs_joined(engine):
    model, space, state = swarm("gregoire")
    first = ts.simulate(model, space, state, 6, 3, engine=engine)
    second = ts.simulate(model.replace(cohesion=0.5), space, first.final, 9, 3, engine=engine)
    run = ts.simulate(model, space, state, 15, 3, schedule={"cohesion": quench(0.5, 6)}, engine=engine)
    assert torch.equal(run.position, ts.Trajectory.join([first, second]).position)
    assert not torch.equal(run.position, ts.simulate(model, space, state, 15, 3, engine=engine).position)


@pytest.mark.parametrize(
    ("schedule", "speeds"),
    [
        (ramp(0.1, 0.4, steps=4, at=2), [0.5, 0.5, 0.1, 0.2, 0.3, 0.4, 0.4, 0.4]),
        (ramp(0.1, 0.4, steps=8, stairs=2), [0.1] * 4 + [0.4] * 4),
        (loop(0.1, 0.3, steps=6, at=1), [0.5, 0.1, 0.2, 0.3, 0.3, 0.2, 0.1, 0.1]),
        (Schedule([3, 100], [0.2, 0.9]), [0.5] * 3 + [0.2] * 5),
    ],
)
def test_each_step_has_its_scheduled_value_and_the_warm_up_counts(schedule, speeds):
    run = ts.simulate(*swarm("vicsek"), 7, warmup_steps=1, schedule={"speed": schedule})
    assert run.speed[0, :, 0].tolist() == pytest.approx(speeds[1:])


def test_a_gradient_reaches_the_end_of_a_ramp():
    model, space, last = ts.models.Vicsek(noise=0), ts.Open(), torch.tensor(0.3, requires_grad=True)
    state = ts.State.of(torch.zeros(1, 1, 2), torch.zeros(1, 1))
    ts.simulate(model, space, state, 5, schedule={"speed": ramp(0.1, last, 5)}).position[0, -1, 0, 0].backward()
    assert last.grad.item() == pytest.approx(0 + 0.25 + 0.5 + 0.75 + 1)


@given(st.integers(1, 30), st.integers(1, 7), st.integers(0, 9), st.integers(1, 6), st.integers(0, 9))
def test_a_stream_is_the_run_in_pieces(steps, every, warmup, frames, at):
    options = {"warmup_steps": warmup, "schedule": {"noise": ramp(0.1, 0.5, 9, at % (warmup + steps), 3)}}
    whole = ts.simulate(*swarm("vicsek"), steps, every, **options)
    pieces = list(ts.stream(*swarm("vicsek"), steps, every, frames=frames, **options))
    assert len(pieces) == math.ceil(whole.frames / frames)
    assert torch.equal(ts.Trajectory.join(pieces).position, whole.position)
    assert torch.equal(torch.cat([piece.time for piece in pieces]), whole.time)
    assert torch.equal(pieces[-1].final.position, whole.final.position)


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (lambda: {"nois": quench(1, 2)}, "Did you mean 'noise'"),
        (lambda: {"dt": quench(1, 2)}, "unknown continuous parameter 'dt'"),
        (lambda: {"noise": 0.3}, "must be a quench"),
        (lambda: {"noise": quench(-1, 5)}, "noise must be"),
        (lambda: {"radius": quench(9, 5)}, "more than half the periodic box"),
        (lambda: {"noise": quench(1, 10)}, "begins at step 10, in a run of 10"),
        (lambda: {"noise": Schedule([2, 2], [1, 1])}, "must rise"),
        (lambda: {"noise": Schedule([2], [])}, "a value for each step"),
    ],
)
def test_a_wrong_schedule_is_refused_before_the_first_step(schedule, message):
    taken = []
    with pytest.raises(ts.InputError, match=message):
        ts.simulate(*swarm("vicsek"), 10, schedule=schedule(), progress=taken.append)
    assert not taken


@pytest.mark.parametrize(
    ("text", "speeds"),
    [
        ("{kind: quench, to: 0.2}", [0.2] * 4),
        ("{kind: quench, to: 0.2, at: 5}", [0.5, 0.5, 0.5, 0.2]),
        ("{kind: ramp, to: 0.2}", [0.5, 0.4, 0.3, 0.2]),
        ("{kind: loop, to: 0.2}", [0.5, 0.2, 0.2, 0.5]),
        ("{kind: table, values: [[3, 0.1], [5, 0.7]]}", [0.5, 0.1, 0.1, 0.7]),
    ],
)
def test_a_config_schedules_the_measured_part_of_its_run(cli, tmp_path, text, speeds):
    sizes = "particles=9", "run.warmup_steps=2", "run.steps=4", "run.every=1"
    assert cli("simulate", "vicsek", *sizes, f"schedule.speed={text}", "--out", tmp_path)[0] == 0
    assert ts.read(tmp_path).speed[0, :, 0].tolist() == pytest.approx(speeds)
    assert load_config(tmp_path / "config.yaml") == load_config("vicsek", [*sizes, f"schedule.speed={text}"]).settled()
