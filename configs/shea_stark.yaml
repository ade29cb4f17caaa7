# The first 2 τ_R of a persistent worm: Shea and Stark 2025, at Φ = 0.025. Their runs take 2000 τ_R.
model: {name: shea_stark}
space: {kind: periodic, size: 177.245}
particles: 1000
replicas: 2
start: aligned_cluster
seed: 1
run: {warmup_steps: 50000, steps: 50000, every: 500}
observables: [polarization, local_alignment, nearest_neighbor_distance, spread, largest_cluster]
fit:
  free: [torque, radius]
