# The moving droplet of Grégoire, Chaté and Tu 2003, Fig. 1d.
model: {name: gregoire}
space: {kind: periodic, size: 32}
particles: 128
replicas: 4
start: cluster
seed: 1
run: {warmup_steps: 2000, steps: 4000, every: 20}
observables: [polarization, nearest_neighbor_distance, spread, largest_cluster]
fit:
  free: [alignment, cohesion]
