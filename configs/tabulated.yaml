# A school whose laws are tables. With --data, the fit learns them, and the tank and all ranges come from the recording.
model: {name: tabulated}
space: {kind: circle, size: 24}
particles: 60
replicas: 4
start: random
seed: 1
run: {warmup_steps: 2000, steps: 2000, every: 5}
observables: [polarization, local_alignment, nearest_neighbor_distance, spread, angular_momentum]
fit:
  method: forecast
  free: [speed, noise, attraction, alignment, wall_avoidance]
