# Active Brownian disks that separate into a dense and a dilute phase. The packing fraction sets the size of the box.
model: {name: active_brownian, peclet: 100}
space: {kind: periodic}
packing_fraction: 0.5
particles: 4096
replicas: 1
start: lattice
seed: 1
run: {warmup_steps: 400000, steps: 200000, every: 2000}
observables: [local_density, largest_cluster, density_distribution, structure_factor]
fit:
  free: [peclet]
