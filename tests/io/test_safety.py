"""Reading runs no code, refuses what is absurdly large, and explains what is damaged."""

import contextlib
import gzip
import io
import os
import pickle
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import torchswarm as ts
from torchswarm.config import load_config

pytestmark = pytest.mark.filterwarnings("ignore::torchswarm.io.ReadingNote")
PATHS = np.arange(5)[:, None] * 20 + np.random.default_rng(0).normal(size=(12, 5, 2)).cumsum(0)


class MakesFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def npy(shape, descr, content):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": descr, "fortran_order": False, "shape": shape})
    return file.getvalue() + content


def test_no_file_runs_code(tmp_path, text_file):
    trap = MakesFolder(tmp_path / "ran")
    np.save(tmp_path / "a.npy", {"trajectories": PATHS, "frames_per_second": trap})
    np.savez(tmp_path / "a.npz", trap=np.array(trap))
    (tmp_path / "run").mkdir()
    torch.save({"format_version": trap}, tmp_path / "run" / "checkpoint.pt")
    text_file(pickle.dumps(trap), "a.pkl")
    for name, message in {"a.npy": "would run", "a.npz": "no array", "run": "damaged", "a.pkl": "a pickle"}.items():
        with pytest.raises(ts.InputError, match=message):
            ts.read(tmp_path / name)
    with pytest.raises(ts.InputError, match="Correct the YAML"):
        load_config(text_file(f"model: !!python/object/apply:os.mkdir [{trap.path}]", "a.yaml"))
    assert not trap.path.exists()


def test_hdf5_does_not_lead_to_other_files(tmp_path):
    PATHS.tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["paths"] = PATHS
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(tmp_path / "other.h5", "paths")
        file.create_dataset("stored", PATHS.shape, float, external=[(tmp_path / "raw", 0, PATHS.nbytes)])
    with pytest.raises(ts.InputError, match="no array"):
        ts.read(tmp_path / "a.h5")


def hollow_hdf5():
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.create_dataset("paths", (10**5, 10**3, 2), float, chunks=True)
    return buffer.getvalue()


def hollow_workbook():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b" " * 50_000_000)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: npy((10**6, 10**6, 2), "<f8", b""), "over the limit"),
        (hollow_hdf5, "over the limit"),
        (hollow_workbook, "over the limit"),
        (lambda: gzip.compress(b"frame,x,y\n" + b"0,0,0\n" * 12_000_000), "over the limit"),
        (lambda: gzip.compress(b"x" * 20_000_000), "a line of more than"),
        (lambda: npy((), "|O", b"})" + b"\x85" * 200_000 + b"Ns."), "too deeply"),
        (lambda: npy((), "|O", b"})" + b"2\x86" * 80 + b"Ns."), "too deeply"),
        (lambda: npy((), "|O", b"Nr\xff\xff\xff\x7f."), "no dict of arrays"),
    ],
)
def test_what_would_not_fit_is_refused(text_file, make, message):
    with pytest.raises(ts.InputError, match=message):
        ts.read(text_file(make()))


@pytest.mark.parametrize(
    "text",
    [
        "model: " + "[" * 5000 + "]" * 5000,
        "model: &a [*a]",
        "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}, *a{k}]\n" for k in range(20)),
        "# padding\n" * 200_000,
    ],
    ids=["deep", "endless", "aliases", "long"],
)
def test_a_config_past_the_limits_is_refused(text_file, text):
    with pytest.raises(ts.InputError, match=r"has over|over the limit"):
        load_config(text_file(text, "a.yaml"))


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """The bytes of one recording in each format."""
    folder, recording = tmp_path_factory.mktemp("sound"), ts.read(PATHS, 25)
    table = ts.to_pandas(recording)
    ts.export(recording, folder / "a.gsd")
    ts.export(recording, folder / "a.csv")
    dated = table.assign(time=pd.to_datetime(table.frame, unit="s").dt.strftime("%d.%m.%Y %H:%M:%S"))
    dated.drop(columns="frame").to_csv(folder / "dated.gz", sep=";", decimal=",")
    table.pivot(index="time", columns="id", values=["x", "y"]).to_csv(folder / "wide.txt", sep="\t", encoding="utf-16")
    table.to_excel(folder / "a.xlsx")
    np.save(folder / "a.npy", PATHS)
    np.save(folder / "pickled.npy", {"trajectories": PATHS[:2], "frames_per_second": 25})
    np.savez_compressed(folder / "a.npz", paths=PATHS)
    savemat(folder / "a.mat", {"trial": {"paths": PATHS[:2], "fps": 25}})
    with h5py.File(folder / "a.h5", "w") as file:
        file["trajectories"], file.attrs["frames_per_second"] = PATHS, 25
    head = (
        "ITEM: TIMESTEP\n{}\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 9\n0 9\n0 1\nITEM: ATOMS id x y\n"
    )
    (folder / "a.dump").write_text("".join(head.format(t) + "1 1.25 2.5\n2 3.5 4.25\n" for t in range(3)))
    assert all(ts.read(path).frames > 1 for path in folder.iterdir())
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


@pytest.mark.parametrize(
    "name", ["a.gsd", "dated.gz", "a.xlsx", "a.npy", "pickled.npy", "a.npz", "a.mat", "a.h5", "a.dump"]
)
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_file_that_is_cut_short_is_refused(sound, text_file, name, share):
    with pytest.raises(ts.InputError, match=r"tracks\.csv"):
        ts.read(text_file(sound[name][: int(share * len(sound[name]))]))


@pytest.mark.slow
def test_steps_too_short_to_count_are_refused(text_file):
    with pytest.raises(ts.InputError, match="far too short"):
        ts.read(text_file("time,x,y\n0,0,0\n1e-308,1,1\n40,2,5\n"))


def test_an_hdf5_file_from_which_the_library_never_returns_is_only_refused(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["x"], file.attrs["unit"] = PATHS, "furlongs"
    content = path.read_bytes()
    free_space = content.index(b"furlongs") + 8  # the next entry of the heap, which is given a size of 0
    path.write_bytes(content[:free_space] + bytes(16) + content[free_space + 16 :])
    with pytest.raises(ts.InputError, match="crashes or hangs"):
        ts.read(path)


def test_an_hdf5_file_whose_axes_crash_the_library_is_only_refused(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["x"] = PATHS
        file.create_dataset("time", data=np.arange(len(PATHS))).make_scale("time")
    path.write_bytes(path.read_bytes().replace(b"DIMENSION_SCALE", b"DI\xffENSION_SCALE"))
    with pytest.raises(ts.InputError, match="crashes or hangs"):
        ts.read(path)


def test_a_matlab_file_that_crashes_scipy_is_only_refused(text_file):
    savemat(buffer := io.BytesIO(), {"x": PATHS})
    tag = np.array([9, PATHS.nbytes], "<u4").tobytes()  # doubles, of so many bytes
    with pytest.raises(ts.InputError, match="damaged"):
        ts.read(text_file(buffer.getvalue().replace(tag, b"\xf0" + tag[1:])))


@pytest.mark.slow
@settings(max_examples=500)
@given(st.randoms(use_true_random=True))
def test_a_garbled_file_gives_a_recording_or_a_message_and_never_a_traceback(sound, tmp_path_factory, chance):
    content = bytearray(sound[chance.choice([name for name in sound if name != "a.mat"])])  # that one is slow
    for _ in range(chance.choice([1, 3, 20])):
        at = chance.randrange(min(len(content), chance.choice([300, 10**6])))
        content[at : at + chance.choice([1, 1, 1, 0, 9])] = bytes(
            [chance.choice([chance.randrange(256), *b'",;\n 9e-'])]
        )
    path = tmp_path_factory.getbasetemp() / "garbled"
    path.write_bytes(content[: chance.choice([None, None, chance.randrange(len(content))])])
    with contextlib.suppress(ts.InputError):
        assert not ts.read(path).position.isinf().any()
