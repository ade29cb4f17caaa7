"""A look into the ZIP archives that npz and xlsx files are."""

import zipfile
from pathlib import Path

from torchswarm.errors import parsing
from torchswarm.io.limits import check_unpacked
from torchswarm.io.text import first_bytes

WORKBOOK = "xl/workbook.xml"


def members(path: Path) -> dict[str, int]:
    """The unpacked size of each file in it. A file that is no archive has none."""
    if first_bytes(path, 4) != b"PK\x03\x04":
        return {}
    with parsing(path, "npz or xlsx"), zipfile.ZipFile(path) as archive:
        return {item.filename: item.file_size for item in archive.infolist()}


def check_archive(path: Path, ratio: int) -> None:
    """Refuse an archive that would unpack to more than `ratio` times its size."""
    check_unpacked(path, sum(members(path).values()), ratio=ratio)
