"""HDF5 files, such as those of idtracker.ai, SLEAP, MATLAB, H5MD and NetCDF-4. Sizes are checked before reading."""

import math
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from torchswarm.errors import InputError
from torchswarm.io.arrays import RATES, Variables, read_variables
from torchswarm.io.formats.base import file_format
from torchswarm.io.h5md import h5md_groups, read_h5md
from torchswarm.io.labelled import read_labelled
from torchswarm.io.limits import DEEPEST, check_unpacked
from torchswarm.io.options import ReadOptions
from torchswarm.io.text import first_bytes
from torchswarm.io.tracks import Tracks

MAGIC = b"\x89HDF\r\n\x1a\n"
MOST_VARIABLES = 100_000
ATTRIBUTES = ("dims", "boundary", "unit", "units", "_FillValue", "missing_value", "scale_factor", "add_offset", *RATES)


def _is_hdf5(path: Path) -> bool:
    start = first_bytes(path, 520)
    return MAGIC in (start[:8], start[512:])  # MATLAB puts a header of its own first


@file_format("HDF5", _is_hdf5, [".h5", ".hdf5"])
def read_hdf5(path: Path, options: ReadOptions) -> Tracks:
    trial = [sys.executable, "-P", str(Path(__file__).with_name("hdf5_trial.py")), str(path)]
    if subprocess.run(trial, capture_output=True).returncode:
        raise ValueError("the HDF5 library crashes or hangs on it")
    variables = _variables(path)
    if h5md_groups(variables):
        return read_h5md(path, variables, options)
    return read_labelled(path, variables, options) or read_variables(path, "HDF5", variables, options)


def _variables(path: Path) -> Variables:
    """Datasets under their paths, and attributes under `@name` or `path@name`. Other files are not opened."""
    import h5py

    with h5py.File(path, "r") as file:
        matlab = first_bytes(path, 6) == b"MATLAB"
        datasets: dict[str, Any] = {}
        attributes: Variables = {}

        def note(name: str, item: Any) -> None:
            if name.count("/") > DEEPEST or len(datasets) > MOST_VARIABLES:
                raise InputError(f"{path} nests too deeply or holds too many arrays. Save the positions alone.")
            attributes.update({f"{name}@{key}": item.attrs[key] for key in ATTRIBUTES if key in item.attrs})
            if isinstance(item, h5py.Dataset) and item.shape is not None and not (item.external or item.is_virtual):
                datasets[name] = item

        file.visititems(note)
        if any("pandas_type" in item.parent.attrs for item in datasets.values()):
            raise InputError(f"{path} was written by pandas, whose HDF5 files hold pickles. Save it as CSV.")
        check_unpacked(path, sum(math.prod(item.shape) * item.dtype.itemsize for item in datasets.values()))
        variables = {name: np.squeeze(item[()].T) if matlab else item[()] for name, item in datasets.items()}
        return variables | attributes | _axes(datasets) | {f"@{name}": value for name, value in file.attrs.items()}


def _axes(datasets: dict[str, Any]) -> Variables:
    """The names of each dataset's axes, where NetCDF-4 has given them any."""
    scales = {
        int(item.attrs["_Netcdf4Dimid"]): name
        for name, item in datasets.items()
        if item.is_scale and "_Netcdf4Dimid" in item.attrs
    }
    axes = {}
    for name, item in datasets.items():
        if "_Netcdf4Coordinates" in item.attrs:
            axes[f"{name}@axes"] = [scales.get(int(k), "") for k in item.attrs["_Netcdf4Coordinates"]]
        elif "DIMENSION_LIST" in item.attrs:
            axes[f"{name}@axes"] = [axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in item.dims]
        elif item.is_scale:
            axes[f"{name}@axes"] = [name]
    # An axis without values of its own has an empty stand-in.
    unset = [
        name for name in scales.values() if b"not a netCDF variable" in bytes(datasets[name].attrs.get("NAME", b""))
    ]
    return {key: names for key, names in axes.items() if key.removesuffix("@axes") not in unset}
