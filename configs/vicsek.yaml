# An ordered flock of Vicsek's model, at density 2.
model: {name: vicsek}
space: {kind: periodic, size: 16}
particles: 512
replicas: 4
start: random
seed: 1
run: {warmup_steps: 500, steps: 1000, every: 5}
observables: [polarization, local_alignment, nearest_neighbor_distance, largest_cluster]
fit:
  free: [noise]
