"""Files: recordings in; run folders and exports out. docs/data.md describes the formats."""

from torchswarm.io.exporting import export, to_pandas
from torchswarm.io.reading import ReadingNote, read

__all__ = ["ReadingNote", "export", "read", "to_pandas"]
