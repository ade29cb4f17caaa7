"""What a GPU would show: on a second torch device, on a stand-in for CUDA's driver, and in the resolver."""

import json
import math
import os
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from swarms import CASES, IN_3D, OTHERS, swarm

import torchswarm as ts
from torchswarm.engines import cuda
from torchswarm.engines.agreement import disagreement
from torchswarm.engines.fused import FusedEngine
from torchswarm.engines.tensor import TensorEngine
from torchswarm.neighbors.graph import nearest_in_torch, voronoi_in_torch

HERE = Path(__file__).parent


def run_checks(name, *options, **environment):
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", *options, HERE / name]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-2000:]


@pytest.mark.cuda_build
@pytest.mark.parametrize("variant", ["not no_float64", "no_float64"])
def test_everything_runs_on_a_second_device(variant):
    run_checks("device_checks.py", "-k", variant)


@pytest.mark.cuda_build
def test_numba_launches_on_a_stand_in_driver_and_a_second_process_compiles_nothing(tmp_path):
    source, library = HERE / "stand_ins" / "libcuda.c", tmp_path / "libcuda.so.1"
    subprocess.run(["gcc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", library, source], check=True)
    for again in "01":
        places = {"LD_LIBRARY_PATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        run_checks("driver_checks.py", KERNELS_ON_DISK=again, **places)


@pytest.mark.cuda_build
@pytest.mark.parametrize(
    ("torchs", "extra", "major"), [("2.13.0", "cuda", "13"), ("2.10.0", "cuda12", "12"), ("2.8.0", "cuda12", "12")]
)
def test_the_extra_resolves_to_the_cuda_of_pypis_torch(tmp_path, torchs, extra, major):
    """uv reads the index's metadata, where pip would download gigabytes."""
    (tmp_path / "torch.in").write_text(f"torch=={torchs}")
    wanted = HERE.parents[1] / "pyproject.toml", tmp_path / "torch.in", "--extra", extra, "--no-annotate", "--no-header"
    options = "--python-platform", "x86_64-manylinux_2_28", "--system-certs"
    done = subprocess.run(
        [sys.executable, "-m", "uv", "pip", "compile", *wanted, *options], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    pins = {name: version.split(".") for name, version in (line.split("==") for line in done.stdout.splitlines())}
    names = ("nvidia-nvvm", "nvidia-nvjitlink") if major == "13" else ("nvidia-cuda-nvcc-cu12", "nvidia-nvjitlink-cu12")
    compiler, linker = (pins[name] for name in names)
    assert {pins["cuda-bindings"][0], pins["cuda-toolkit"][0], compiler[0], linker[0]} == {major}
    assert int(compiler[1]) <= int(linker[1]), "a linker cannot read the code of a newer compiler"


@pytest.mark.parametrize("extra", ["cuda", "cuda12"])
def test_the_extra_allows_only_a_numpy_that_numba_cuda_can_use(extra):
    project = tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    wanted = map(Requirement, project["dependencies"] + project["optional-dependencies"][extra])
    allowed = SpecifierSet(",".join(str(one.specifier) for one in wanted if one.name == "numpy"))
    assert list(allowed.filter(["2.4.6", "2.5.0", "3.0"])) == ["2.4.6"]


def test_a_compiler_for_another_cuda_than_torchs_is_named(monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", "12.8")
    monkeypatch.setattr(cuda.importlib.util, "find_spec", lambda name: True)
    found = lambda name: [types.SimpleNamespace(name=name, version="13.0.3")]  # noqa: E731
    monkeypatch.setattr(cuda.importlib.metadata, "distributions", found)
    assert "found cuda-bindings 13.0.3. Install '.[cuda12]'" in cuda.obstacle.__wrapped__()


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
@pytest.mark.parametrize("command", [["simulate"], ["sweep", "sweep.seeds=2"], ["fit", "fit.targets.polarization=0.5"]])
def test_a_gpu_that_is_not_there_is_refused_in_a_line(cli, tmp_path, command):
    status, _, error = cli(command[0], "vicsek", *command[1:], "run.device=cuda", "--out", tmp_path / "out")
    assert (status, error) == (2, "Error: the device 'cuda' is not available here for float32. Use run.device=cpu.\n")


def test_a_warning_names_the_users_line_through_the_wrapper_for_default_devices():
    with pytest.warns(UserWarning, match="at rest") as caught:
        ts.simulate(ts.models.NewmanSayama(), ts.Open(), ts.State.of([[0, 0], [1, 0]], 0.0), 1)
    assert caught[0].filename == __file__


def compared(model, space, state, other=None):
    model = model.drawn_for(state)
    return disagreement(
        TensorEngine(other or model, space, state, "auto", 0), FusedEngine(model, space, state, 1), model, space, state
    )


@pytest.mark.parametrize("name", CASES | IN_3D | OTHERS)
def test_two_sound_engines_do_not_disagree(name):
    assert compared(*swarm(name)) is None


@pytest.mark.parametrize("start", ["worm", "aster", "lattice"])
def test_nor_do_they_on_a_lattice_whose_distances_are_the_radius(start):
    model, space = ts.models.SheaStark(), ts.Periodic(90)
    assert compared(model, space, ts.start.STARTS[start](model, space, 200)) is None


@pytest.mark.parametrize("wrong", [{"noise": 0.33}, {"radius": 0.9}, {"speed": 0.55}])
def test_a_step_that_is_a_tenth_off_is_noticed(wrong):
    model, space = ts.models.Vicsek(noise=0.3, radius=1, speed=0.5), ts.Periodic(8)
    assert "particles differs" in compared(model, space, ts.start.random(model, space, 100), model.replace(**wrong))


def test_the_doctor_tries_each_engine_and_reports_one_that_fails(cli, monkeypatch):
    monkeypatch.setattr("torchswarm.workflows.diagnosing.SECONDS", 0)
    status, output, _ = cli("doctor")
    assert (status, torch.__version__.partition("+")[0] in output, "compiled laws" in output) == (0, True, True)
    printed = json.loads(cli("doctor", "--json")[1])
    assert printed["healthy"] and {row["engine"] for row in printed["engines"]} == {"fused", "tensor"}
    step = TensorEngine.step
    monkeypatch.setattr(
        TensorEngine, "step", lambda own, state, *rest: step(own, state.replace(heading=-state.heading), *rest)
    )
    assert not (found := ts.doctor()).healthy and "FAILED: DeviceError: after one step" in found._repr_html_()


@given(
    st.sampled_from([ts.Periodic((5, 4)), ts.Open(), ts.Channel((5, 4))]),
    st.integers(0, 50),
    st.integers(0, 2**31),
    st.sampled_from([0.5, 1.9, math.inf]),
    st.booleans(),
)
def test_the_searches_for_a_gpu_find_what_the_compiled_ones_find(space, count, seed, radius, on_a_grid):
    random = torch.Generator().manual_seed(seed)
    position = torch.rand(2, count, 2, generator=random, dtype=torch.float64) ** 2 * 4
    if on_a_grid:  # ties, and four cells that meet in a point
        sites = torch.stack([torch.randperm(64, generator=random)[:count] for _ in range(2)])
        position = torch.stack([sites // 8, sites % 8], -1).double() / 2
    position[0, ::7] = torch.nan
    assert torch.equal(nearest_in_torch(position, 3, space, radius), ts.nearest_graph(position, 3, space, radius))
    radius = min(radius, 1.9)
    assert torch.equal(voronoi_in_torch(position, radius, space), ts.voronoi_graph(position, radius, space))
