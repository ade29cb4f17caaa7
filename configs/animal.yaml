# Fish with changing speeds and inertia. With --data, the tank, the start and the free parameters come from the recording.
model:
  name: animal
  wall_avoidance: 1
  wall_following: 1
  speed_scatter: 0.4
  catch_up: 0.3
  braking: 0.3
  turn_memory: 0.2
  noise_exponent: -1
  front_bias: 0.3
space: {kind: circle, size: 30}
particles: 100
replicas: 4
start: random
seed: 1
run: {warmup_steps: 2000, steps: 2000, every: 5}
observables: [polarization, speed, local_alignment, nearest_neighbor_distance, spread, angular_momentum]
fit:
  free: [speed, noise, alignment, attraction, repulsion, wall_avoidance]
  slack: 0.1
