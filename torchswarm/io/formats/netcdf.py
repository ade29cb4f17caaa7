"""NetCDF in its classic format. NetCDF-4 is HDF5."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np

from torchswarm.io.arrays import Variables, read_variables
from torchswarm.io.formats.base import file_format
from torchswarm.io.labelled import read_labelled
from torchswarm.io.limits import check_unpacked
from torchswarm.io.options import ReadOptions
from torchswarm.io.text import first_bytes
from torchswarm.io.tracks import Tracks


@file_format("NetCDF", lambda path: first_bytes(path, 4) in (b"CDF\x01", b"CDF\x02"), [".nc"])
def read_netcdf(path: Path, options: ReadOptions) -> Tracks:
    variables = _variables(path)
    return read_labelled(path, variables, options) or read_variables(path, "NetCDF", variables, options)


def _variables(path: Path) -> Variables:
    from scipy.io import netcdf_file

    check_unpacked(path, path.stat().st_size)
    with netcdf_file(_Bounded(path.read_bytes()), mmap=False) as file:
        variables = {f"@{name}": value for name, value in file._attributes.items()}
        for name, variable in file.variables.items():
            data, axes = np.array(variable.data), list(variable.dimensions)
            if data.dtype.kind == "S" and data.ndim == 2:  # texts are stored letter by letter
                data, axes = np.array([b"".join(row) for row in data.tolist()]), axes[:1]
            variables |= {name: data, f"{name}@axes": axes}
            variables |= {f"{name}@{key}": value for key, value in variable._attributes.items()}
    return variables


class _Bounded(io.BytesIO):
    """SciPy takes a count from the header on trust, and would go on reading nothing for as long as that says."""

    def read(self, size: int | None = -1, /) -> bytes:
        content = super().read(size)
        if size and size > len(content):
            raise EOFError("it ends early")
        return content
