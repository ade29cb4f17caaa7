# Cucker and Smale's particles agree on one velocity.
model: {name: cucker_smale}
space: {kind: open}
particles: 100
replicas: 4
start: random
seed: 1
run: {warmup_steps: 0, steps: 1000, every: 5}
observables: [polarization, speed, spread]
fit:
  free: [coupling]
