"""HDF5 files, as idtracker.ai, SLEAP and MATLAB write them. An array's size is checked before it is read."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchswarm.errors import InputError
from torchswarm.io.arrays import Variables, read_variables
from torchswarm.io.formats.base import file_format
from torchswarm.io.limits import DEEPEST, check_unpacked
from torchswarm.io.options import ReadOptions
from torchswarm.io.text import first_bytes
from torchswarm.io.tracks import Tracks

MAGIC = b"\x89HDF\r\n\x1a\n"
MOST_VARIABLES = 100_000


def _is_hdf5(path: Path) -> bool:
    start = first_bytes(path, 520)
    return MAGIC in (start[:8], start[512:])  # MATLAB puts a header of its own first


@file_format("HDF5", _is_hdf5, [".h5", ".hdf5"])
def read_hdf5(path: Path, options: ReadOptions) -> Tracks:
    return read_variables(path, "HDF5", _variables(path), options)


def _variables(path: Path) -> Variables:
    """Datasets under their paths, and attributes under `@name` or `path@name`. Other files are not opened."""
    import h5py

    with h5py.File(path, "r") as file:
        matlab = first_bytes(path, 6) == b"MATLAB"
        datasets: dict[str, Any] = {}

        def note(name: str, item: Any) -> None:
            if name.count("/") > DEEPEST or len(datasets) > MOST_VARIABLES:
                raise InputError(f"{path} nests too deeply or holds too many arrays. Save the positions alone.")
            if isinstance(item, h5py.Dataset) and item.shape is not None and not (item.external or item.is_virtual):
                datasets[name] = item

        file.visititems(note)
        if any("pandas_type" in item.parent.attrs for item in datasets.values()):
            raise InputError(f"{path} was written by pandas, whose HDF5 files hold pickles. Save it as CSV.")
        check_unpacked(path, sum(math.prod(item.shape) * item.dtype.itemsize for item in datasets.values()))
        variables = {name: np.squeeze(item[()].T) if matlab else item[()] for name, item in datasets.items()}
        variables |= {f"{name}@dims": item.attrs["dims"] for name, item in datasets.items() if "dims" in item.attrs}
        return variables | {f"@{name}": value for name, value in file.attrs.items()}
