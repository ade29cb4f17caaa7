"""A script that walks through an HDF5 file on trial: python hdf5_trial.py SOURCE. It exits with 0 if it got through.

It has a process of its own because the HDF5 library crashes at some damaged files, and never returns from others.
"""

import contextlib
import faulthandler
import sys
from typing import Any

PATIENCE_SECONDS = 5
MOST_TEXTS = 1_000_000


def touch(name: str, item: Any) -> None:
    """Read what lies in the file's heaps: attributes, and texts. An ordinary error is left for the real reading."""
    faulthandler.dump_traceback_later(PATIENCE_SECONDS, exit=True)
    for key in item.attrs:
        with contextlib.suppress(Exception):
            item.attrs[key]
    holds_texts = hasattr(item, "external") and item.dtype.hasobject
    if holds_texts and not (item.external or item.is_virtual) and item.size <= MOST_TEXTS:
        with contextlib.suppress(Exception):
            item[()]


def main(source: str) -> None:
    import h5py

    with contextlib.suppress(Exception), h5py.File(source, "r") as file:
        touch("/", file)
        file.visititems(touch)


if __name__ == "__main__":
    main(*sys.argv[1:])
