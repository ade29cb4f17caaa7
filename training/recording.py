"""Fit to a recording in an open arena: first to its turns, which is quick, then to its statistics.

Usage: python training/recording.py RECORDING FPS [PROCESSES]
"""

import sys

import lightning

import torchswarm as ts

recording, processes = ts.read(sys.argv[1], fps=float(sys.argv[2])), int(sys.argv[3] if sys.argv[3:] else 1)
seen = ts.observables.measure(recording, ["speed", "nearest_neighbor_distance"])
spacing = seen["nearest_neighbor_distance"].mean
radii = {"repulsion_radius": 1.5 * spacing, "alignment_radius": 3 * spacing, "attraction_radius": 8 * spacing}
model = ts.models.Steering(speed=seen["speed"].mean, dt=recording.interval, **radii)
free = ["alignment", "noise"]
settings = {"default_root_dir": "runs/recording", "max_epochs": 40, "check_val_every_n_epoch": 4, "accelerator": "cpu"}

turns = ts.fit.TurnFit(model, free)
lightning.Trainer(**settings).fit(turns, ts.fit.TurnData(recording, holdout=0.25))

statistics = ["polarization", "local_alignment", *ts.fit.curve("heading_correlation", [1, 4])]
fitted, held_out = (ts.fit.Recorded(part, statistics, replicas=8, segments=2) for part in recording.split(0.25))
fit = ts.fit.SwarmFit(turns.result.model, free, scan=0)
trainer = lightning.Trainer(**settings, devices=processes)  # with several, DDP shares out the replicas
trainer.fit(fit, ts.fit.SwarmData(fitted, held_out))
if trainer.is_global_zero:
    print("turns:", turns.result.parameters, "\nstatistics:", fit.result.parameters, *fit.result.messages, sep="\n")
