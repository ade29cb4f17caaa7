"""Learn a pair torque with a small network, and draw it as a map of the turn against the neighbour's place.

Usage: python training/learned_torque.py OUT                 from Shea and Stark's model, beside its true law
       python training/learned_torque.py OUT RECORDING FPS   from a recording, with its score beside `steering`'s
"""

import math
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchswarm as ts
from torchswarm.config import user_layer
from torchswarm.fit.prepare.recording import resolve_with_recording


def learn(model: ts.models.Model, data: ts.fit.TurnData, free: list[str], **options: float) -> ts.fit.LawResult:
    fit = ts.fit.LawFit(model, free, **options)
    ts.fit.quiet_trainer(out, name="law").fit(fit, data)
    torch.save(fit.result.model.state_dict(), out / "law.pt")  # for `load_state_dict`
    return fit.result


def draw(models: dict[str, ts.models.Model], extent: float, limit: float | None = None) -> None:
    figure = Figure(figsize=(12, 3.5 * len(models)), layout="constrained")
    for (name, model), row in zip(models.items(), figure.subplots(len(models), 3), strict=True):
        for heading, ax in zip((0, math.pi / 2, math.pi), row, strict=True):
            ts.plots.turn_map(model, heading, extent, limit, ax).set_title(f"{name}: {ax.get_title()}", fontsize=10)
    figure.savefig(out / "turn_map.png", dpi=80)


def from_simulation() -> None:
    """Many short runs from random starts, in which neighbours meet at all angles and few at a time."""
    truth, space = ts.models.SheaStark(torque=10), ts.Periodic(50)
    run = ts.simulate(truth, space, ts.start.random(truth, space, 100, replicas=100), steps=5000, every=50)
    model = ts.models.LearnedTorque(strength=10, radius=5, noise=0.5, speed=truth.cruise_speed(), dt=run.interval)
    learned = learn(model, ts.fit.TurnData(run, headings=True), ["noise"]).model

    place, heading = run.position[:, ::10].flatten(0, 1), run.heading[:, ::10].flatten()
    i, j = ts.radius_graph(place, 5.0, space)  # the pairs that the data hold, as each particle sees them
    offset = torch.view_as_complex(space.separation(place.flatten(0, 1)[i], place.flatten(0, 1)[j]))
    pairs = torch.view_as_real(offset * (-1j * heading[i]).exp()), heading[j] - heading[i]
    true, found = ts.pair_turn(truth, *pairs), ts.pair_turn(learned, *pairs)
    print(f"Over {len(i):,} recorded pairs, the RMS error is {(found - true).norm() / true.norm():.1%} of the law's.")
    print(f"The rotational diffusion is {learned.noise:.3f}, and truly 1.")
    draw({"true": truth, "learned": learned}, extent=5, limit=15)


def from_recording(path: str, fps: str) -> None:
    """The arena, the ranges and the starting values are those that `torchswarm fit steering` takes."""
    config, recording, _ = resolve_with_recording(user_layer("steering", ["fit.holdout=0.5"]), Path(path), float(fps))
    data, steering = ts.fit.TurnData(recording, lag=4, holdout=0.5), config.build_model()
    turns = ts.fit.TurnFit(steering, ["noise", "alignment", "attraction", "repulsion", "wall_avoidance"])
    ts.fit.quiet_trainer(out, name="steering").fit(turns, data)
    shared = {
        name: getattr(turns.result.model, name) for name in ("speed", "noise", "wall_avoidance", "wall_range", "dt")
    }
    model = ts.models.LearnedTorque(radius=steering.alignment_radius, **shared)
    learned = learn(model, data, ["noise", "wall_avoidance"], steps=300)
    print("| model | log likelihood, fitted | held out | explained, fitted | held out |\n|---|---|---|---|---|")
    for name, (fitted, held_out) in {
        "steering": (turns.result.fitted, turns.result.held_out),
        "learned": learned[1:],
    }.items():
        scores = f"{fitted.log_likelihood:.4f} | {held_out.log_likelihood:.4f}"
        print(f"| {name} | {scores} | {fitted.explained:.1%} | {held_out.explained:.1%} |")
    draw({"steering": turns.result.model, "learned": learned.model}, extent=steering.alignment_radius.item())


(out := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
from_recording(*sys.argv[2:]) if sys.argv[2:] else from_simulation()
