# The mill of Newman and Sayama 2008, at t = 200.
model: {name: newman_sayama}
space: {kind: open}
particles: 200
replicas: 4
start: random
seed: 1
run: {warmup_steps: 18000, steps: 2000, every: 20}
observables: [speed, halting, angular_momentum, absolute_angular_momentum, spread]
fit:
  free: [attraction, noise]
