# A flock of starlings in open space, in which turns travel as waves: Cavagna et al. 2015.
model: {name: inertial_spin}
space: {kind: open}
particles: 256
replicas: 4
start: aligned_cluster
seed: 1
run: {warmup_steps: 1000, steps: 2000, every: 10}
observables: [polarization, local_alignment, nearest_neighbor_distance, spread, curvature]
fit:
  free: [coupling, friction, noise]
