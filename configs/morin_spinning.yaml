# All particles circle in step: Morin et al. 2015, Fig. 3e.
model: {name: morin, anticipation: 1.2566, noise: 7e-4}
start: aligned
run: {warmup_steps: 3000}
