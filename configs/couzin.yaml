# The mill of Couzin et al. 2002. An orientation_radius of 1 gives a swarm, and one of 10 a parallel group.
model: {name: couzin}
space: {kind: open}
particles: 100
replicas: 4
start: cluster
seed: 1
run: {warmup_steps: 3000, steps: 2000, every: 10}
observables: [polarization, angular_momentum, nearest_neighbor_distance, spread, largest_cluster]
fit:
  free: [orientation_radius, noise]
