# Self-propelled rods: Vicsek's model, with alignment to a neighbour's axis.
model: {name: vicsek, symmetry: nematic, noise: 0.08}
run: {warmup_steps: 2000}
observables: [nematic_order, polarization]
