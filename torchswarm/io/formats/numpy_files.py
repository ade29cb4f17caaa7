"""Files of named arrays: NumPy's, MATLAB's and HDF5. Each gives a dict, and an array's size is checked first."""

from __future__ import annotations

import math
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchswarm.errors import InputError
from torchswarm.io.formats.pickles import unpickle
from torchswarm.io.limits import DEEPEST, check_unpacked, most_unpacked
from torchswarm.io.text import first_bytes

Variables = dict[str, Any]
MOST_VARIABLES = 100_000


def read_npy(path: Path) -> Variables:
    with path.open("rb") as file:
        content = _array(path, file)
    return content if isinstance(content, dict) else {path.stem: content}


def read_npz(path: Path) -> Variables:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    content = _array(path, file, pickled=False)
                variables[name.removesuffix(".npy")] = content
            elif not name.endswith("/"):
                raise InputError(
                    f"{path} is an archive, and neither npz nor xlsx. Unpack it, or save it as one of those."
                )
    return variables


def read_mat(path: Path) -> Variables:
    """Up to version 7. Later ones are HDF5."""
    with tempfile.TemporaryDirectory() as folder:
        target, script = Path(folder) / "arrays.npz", Path(__file__).with_name("matlab_to_npz.py")
        command = [sys.executable, "-P", script, path, target, most_unpacked(path), DEEPEST]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise ValueError((done.stderr.splitlines() or ["the reader crashed"])[-1])
        return {name.removeprefix("/"): array for name, array in read_npz(target).items()}


def read_hdf5(path: Path) -> Variables:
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


def _array(path: Path, file: IO[bytes], pickled: bool = True) -> Any:
    header = (
        np.lib.format.read_array_header_1_0
        if np.lib.format.read_magic(file) == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject:
        return unpickle(path, file.read()) if pickled else None
    check_unpacked(path, math.prod(shape) * max(dtype.itemsize, 1))
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
