# Species a aligns with b, and b turns against a. Neither gets its way, and both flocks circle.
model:
  name: steering
  species: [a, b]
  alignment: 2
  alignment_a_to_b: 2
  alignment_b_to_a: -2
  attraction: 0
  repulsion: 0
  alignment_radius: 4
  attraction_radius: 4
  noise: 0.2
space: {kind: periodic, size: 10}
particles: 400
run: {warmup_steps: 2000, steps: 1000, every: 5}
observables: [polarization, curvature, local_alignment]
