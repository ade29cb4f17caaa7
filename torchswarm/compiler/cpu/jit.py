"""Numba, set up the same way for every compiled loop in the package."""

import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from torchswarm.compiler.cpu.lanes import Writer
from torchswarm.compiler.cpu.machine import cache_folder

# Numba's disk cache notices a change to a function's own file, but not to the files of those that it calls.
_PATTERNS = ("compiler/**/*.py", "neighbors/*.py", "engines/fused/*.py")
_SOURCES = [source for pattern in _PATTERNS for source in sorted(Path(__file__).parents[2].glob(pattern))]
_VERSION = hashlib.sha256(b"".join(source.read_bytes() for source in _SOURCES)).hexdigest()[:8]


def jit(function: Callable[..., Any], **more: Any) -> Callable[..., Any]:
    """Compile on first use, keep the code on disk, and run without the interpreter lock."""
    function.__qualname__ = f"{function.__name__}_{_VERSION}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"} | more
    usual = numba.config.CACHE_DIR
    for folder in (usual, str(cache_folder() / "numba")):  # Numba's own places are beside the code, and in the home
        numba.config.CACHE_DIR = folder  # it is read only here, so the user's own functions keep theirs
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:  # it found no place to write to
            continue
        finally:
            numba.config.CACHE_DIR = usual
    warnings.warn("compiled loops cannot be kept. Set TORCHSWARM_CACHE to a writable folder.", stacklevel=1)
    return numba.njit(function, **options)


def lean(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a function that makes no array. It counts no references, which can cost more than a short loop."""
    return jit(function, _nrt=False, forceinline=True)


def vector_code(width: int, result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `write(writer, *arguments)` callable from Numba, as `write((argument, ...))`, and inlined there.

    Arrays arrive as pointers to their data. `result` is the Numba type of what it returns.
    """

    def wrap(write: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kinds, values = signature.args[0], numba.core.cgutils.unpack_tuple(builder, arguments[0])
            values = [
                context.make_array(kind)(context, builder, value).data if isinstance(kind, numba.types.Array) else value
                for kind, value in zip(kinds, values, strict=True)
            ]
            return write(Writer(builder, width, ir.DoubleType()), *values) or context.get_dummy_value()

        return intrinsic(lambda context, arguments: (result(arguments), generate))

    return wrap
