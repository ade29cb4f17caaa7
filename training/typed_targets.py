"""Fit to numbers, say from a paper: which noise and radius give this order, near and far?"""

import lightning

import torchswarm as ts

model, space = ts.models.Vicsek(noise=0.4, radius=0.7), ts.Periodic(7)
targets = ts.fit.Typed(
    {"polarization": (0.85, 0.005), "local_alignment": (0.8, 0.005), "nearest_neighbor_distance": (0.335, 0.01)},
    space,
    ts.start.random(model, space, particles=100, replicas=8),
    steps=400,
    every=4,
    warmup_steps=200,
)
fit = ts.fit.SwarmFit(model, free=["noise", "radius"], bounds={"radius": (0.3, 2.5)})
trainer = lightning.Trainer(default_root_dir="runs/typed", max_epochs=40, check_val_every_n_epoch=4)
trainer.fit(fit, ts.fit.SwarmData(targets))
print(fit.result.converged, fit.result.parameters, *fit.result.messages, sep="\n")
