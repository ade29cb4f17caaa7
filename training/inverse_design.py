"""Design a swarm: which blind angle and noise give a mill of this order, with this share standing still?"""

import lightning

import torchswarm as ts

model, space = ts.models.NewmanSayama(blind_angle=0.25, noise=1, dt=0.04), ts.Open()
start = ts.start.random(model, space, particles=200, replicas=4)
mill = ts.simulate(model.replace(blind_angle=0), space, start, 4000, 4000).final  # these swarms have several states
wanted = {"angular_momentum": (0.92, 0.01), "halting": (0.2, 0.02)}
targets = ts.fit.Typed(wanted, space, mill, steps=500, every=25, warmup_steps=700, persistent=False)

fit = ts.fit.SwarmFit(model, ["blind_angle", "noise"], bounds={"blind_angle": (0.15, 0.5), "noise": (0.8, 3)}, scan=8)
trainer = lightning.Trainer(default_root_dir="runs/design", max_epochs=40, limit_val_batches=0)
trainer.fit(fit, ts.fit.SwarmData(targets))
print(fit.result.converged, fit.result.parameters, fit.result.fitted.statistics, *fit.result.messages, sep="\n")
