"""The picture of the pigeons in the manual. Usage: python benchmarks/pigeons.py RECORDING FIT_FOLDER PICTURE"""

import sys

from matplotlib.figure import Figure

import torchswarm as ts

SHOWN = 150
"""The frame at which both flocks are drawn."""


def main(recording: str, folder: str, picture: str) -> None:
    found = ts.load_fit(folder)
    birds = ts.read(recording, **found.config["read"])
    start = ts.start.from_recording(found.model, birds, [1])
    flocks = {"pigeons": birds.cut(2), "fitted model": ts.simulate(found.model, birds.space, start, birds.frames - 2)}
    figure = Figure(figsize=(12, 4), layout="constrained")
    above, *views = figure.subplots(1, 3)
    for (name, flock), ax, color in zip(flocks.items(), views, ("black", "tab:orange"), strict=True):
        east, north, _ = (flock.position[0] - birds.position[0, 0, 0]).unbind(-1)
        above.plot(east / 1000, north / 1000, color=color, linewidth=1)[0].set_label(name)
        flock.plot(SHOWN, ax=ax, trail=2, follow=True, legend=False).set(title=f"{name}, after 30 s", xlabel="m")
    above.set(title="the whole flight from above", xlabel="km east", ylabel="km north")
    above.set_aspect("equal", "datalim")
    above.legend()
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
