"""Excel's workbooks."""

from pathlib import Path

from torchswarm.io import tables
from torchswarm.io.formats.archives import WORKBOOK, check_archive, members
from torchswarm.io.formats.base import file_format
from torchswarm.io.options import ReadOptions
from torchswarm.io.tracks import Tracks


@file_format("xlsx", lambda path: WORKBOOK in members(path), [".xlsx"])
def read_workbook(path: Path, options: ReadOptions) -> Tracks:
    check_archive(path, ratio=200)
    return tables.read_workbook(path, options)
