"""Threads that share one swarm meet at a barrier in compiled code, several times a step."""

import ctypes
import functools
import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from torchswarm.compiler.cpu.jit import inner, vector_code
from torchswarm.compiler.cpu.lanes import I32, I64, Writer

ARRIVED, SIZE, PAUSE = range(3)
"""The entries of a team's array: arrivals so far, the number of threads, and a function that gives up the processor."""


@functools.cache
def _pause() -> int | None:
    if sys.platform == "win32":
        pause = ctypes.windll.kernel32.SwitchToThread
    else:
        pause = ctypes.CDLL(None).sched_yield
    return ctypes.cast(pause, ctypes.c_void_p).value


def new_team(size: int) -> np.ndarray:
    return np.array([0, size, _pause()], np.int64)


def disband(team: np.ndarray) -> None:
    """Let the others go if one thread has failed."""
    team[ARRIVED] = 2**62


@vector_code(1, types.int64)
def _arrive(code: Writer, team: Any) -> Any:
    return code.builder.atomic_rmw("add", team, I64(1), "seq_cst")


@vector_code(1, types.int64)
def _pause_and_count(code: Writer, team: Any) -> Any:
    code.builder.call(code.builder.inttoptr(code.item(team, PAUSE), ir.FunctionType(I32, []).as_pointer()), [])
    return code.builder.load_atomic(team, "seq_cst", 8)


@inner
def meet(team: np.ndarray) -> bool:
    """Wait for the others. False if the team has been disbanded."""
    if team[SIZE] == 1:
        return True
    arrived = _arrive((team,)) + 1
    everyone = (arrived + team[SIZE] - 1) // team[SIZE] * team[SIZE]
    while arrived < everyone:
        arrived = _pause_and_count((team,))
    return arrived < 2**61
