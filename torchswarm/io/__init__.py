"""Files: recordings in, run folders out."""

from torchswarm.io.reading import read

__all__ = ["read"]
