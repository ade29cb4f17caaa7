# A flock with anticipation: Morin et al. 2015, Fig. 3c.
model: {name: morin, anticipation: 1.2566}
space: {kind: periodic, size: 16}
particles: 2048
replicas: 2
start: random
seed: 1
run: {warmup_steps: 10000, steps: 5000, every: 50}
observables: [polarization, spin, spread, curvature]
fit:
  free: [noise]
