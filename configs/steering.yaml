# A school in a round tank. With --data, the tank and all starting values come from the recording.
model: {name: steering, wall_avoidance: 2}
space: {kind: circle, size: 30}
particles: 100
replicas: 4
start: random
seed: 1
run: {warmup_steps: 2000, steps: 2000, every: 5}
observables: [polarization, local_alignment, nearest_neighbor_distance, spread, angular_momentum]
fit:
  free: [speed, noise, alignment, attraction, repulsion, wall_avoidance]
