"""The README's picture of a school beside its model.

Usage: python benchmarks/school_picture.py RECORDING FIT_FOLDER PICTURE
"""

import sys

from matplotlib.figure import Figure

import torchswarm as ts

FPS, SHOWN, TRAIL = 32, 290, 16


def main(recording: str, folder: str, picture: str) -> None:
    found = ts.load_fit(folder)
    fish = ts.read(recording, FPS, found.space)
    start = ts.start.from_recording(found.model, fish, [1])
    schools = {"100 real fish": fish.cut(2), "the fitted model": ts.simulate(found.model, fish.space, start, SHOWN + 1)}
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    for (name, school), ax in zip(schools.items(), figure.subplots(1, 2), strict=True):
        school.plot(SHOWN, ax=ax, trail=TRAIL).set(title=f"{name}, {SHOWN / FPS:.0f} s after the same start")
    figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
