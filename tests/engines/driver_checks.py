"""Run by test_devices.py, with the stand-in driver on the library path. The real numba-cuda compiles and launches.

No kernel runs, so CPU tensors can pass for those of the second GPU.
"""

import contextlib
import ctypes
import os
import types
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchswarm as ts
from torchswarm.engines import cuda
from torchswarm.engines.cuda import engine, launching

pytestmark = pytest.mark.filterwarnings("error:.*Grid size")
GPU, STREAM = torch.device("cuda", 1), 0x5150
WORD = ctypes.POINTER(ctypes.c_int64)
Hook = ctypes.CFUNCTYPE(
    None, ctypes.c_int, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint, ctypes.c_void_p, ctypes.POINTER(WORD)
)
AXES = {"run_steps": [3, 2, 2, 1, 4, 2, 2, 2, 3], "begin": [3, 2, 2, 2], "interact": [3, 2, 2, 2, 2, 2]}
AXES["move"] = [3, 2, 2, 1, 4, 2, 2, 2]
NUMBERS = {"run_steps": 4, "begin": 0, "interact": 0, "move": 3}


def interface(tensor):
    """As torch gives it for a tensor on CUDA. It refuses one that needs a gradient, and so does `numpy`."""
    shown.add(tensor.data_ptr())
    return tensor.numpy().__array_interface__ | {"version": 2}


shown = set()


@pytest.fixture(autouse=True)
def torchs_side(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "__cuda_array_interface__", property(interface))
    monkeypatch.setattr(torch.cuda, "device", lambda device: contextlib.nullcontext())
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: types.SimpleNamespace(cuda_stream=STREAM))
    monkeypatch.setattr(engine, "current_stream", lambda device: launching.current_stream(GPU))


@pytest.fixture
def launches():
    """Numba passes an array as four words of its own, the address, the shape and the strides."""

    @Hook
    def hook(device, symbol, blocks, threads, stream, arguments):
        name, arrays, at = next(name for name in AXES if f"{name}_".encode() in symbol), [], 0
        for axes in AXES[name]:
            arrays.append((arguments[at + 4][0], tuple(arguments[at + 5 + k][0] for k in range(axes))))
            at += 5 + 2 * axes
        numbers = [arguments[at + k][0] for k in range(NUMBERS[name])]
        caught.append(
            types.SimpleNamespace(name=name, how=(device, blocks, threads, stream), arrays=arrays, numbers=numbers)
        )

    caught = []
    ctypes.c_void_p.in_dll(ctypes.CDLL("libcuda.so.1"), "launch_hook").value = ctypes.cast(hook, ctypes.c_void_p).value
    yield caught


def test_threads_that_start_together_share_one_list_of_gpus():
    def context(_):
        with launching.current_stream(GPU):
            return launching.cuda.current_context()

    with ThreadPoolExecutor(4) as pool:
        contexts = list(pool.map(context, range(4)))
    assert len(set(map(id, contexts))) == 1 and contexts[0].device.id == GPU.index
    assert cuda.obstacle() is None


@pytest.mark.parametrize(
    ("particles", "expected"),
    [
        (100, [("run_steps", 2, 128, [7, 2, 1, 1])]),
        (
            2000,
            [
                ("begin", 16, 256, []),
                *(one for k in (0, 1) for one in [("interact", 16, 256, []), ("move", 16, 256, [7, k, -k])]),
            ],
        ),
    ],
    ids=["small", "large"],
)
def test_a_launch_gets_torchs_gpu_stream_and_memory(launches, particles, expected):
    model, space = ts.models.Vicsek(), ts.Periodic(30)
    state = ts.start.random(model, space, particles, 2).replace(step=7)
    runner = engine.CudaEngine(model, space, state)
    launches.clear()
    runner.advance(state, 2, [1])
    assert [(one.name, one.how, one.numbers) for one in launches] == [
        (name, (GPU.index, blocks, threads, STREAM), numbers) for name, blocks, threads, numbers in expected
    ]
    assert all(address in shown for one in launches for address, _ in one.arrays)
    rows, numbers = launches[-1].arrays[:2]
    assert rows[1][::2] == (2, particles) and numbers == (runner.numbers.data_ptr(), tuple(runner.numbers.shape))
    loaded = [sum(kernel.stats.cache_hits.values()) for kernel in vars(runner.kernels).values()]
    assert set(loaded) == {int(os.environ["KERNELS_ON_DISK"])}
