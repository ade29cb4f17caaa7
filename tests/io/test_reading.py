import math

import gsd.hoomd
import numpy as np
import pytest
import torch

import torchswarm as ts

NAN = math.nan
CLEAN = "frame,id,x,y\n0,a,0.5,1\n0,b,2,3\n1,a,1.5,1\n2,a,2.5,1\n2,b,4,3\n"
POSITIONS = [[[0.5, 1], [2, 3]], [[1.5, 1], [NAN, NAN]], [[2.5, 1], [4, 3]]]


def read(tmp_path, content, **options):
    path = tmp_path / "tracks.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ts.read(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",a,", ",ä,").replace(",b,", ",ö,").encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        "My fish\n\n# a comment\n" + CLEAN.replace("frame,id,x,y", "Frame, ID, X (px), Y [px]") + ",,,\n\n",
        "y,x,id,frame,size\n3,4,b,2,9\n1,2.5,a,2,9\n1,1.5,a,1,9\n3,2,b,0,9\n1,0.5,a,0,9\n",
        CLEAN + "1,b,NA,\n",
        CLEAN + "1,b,inf,3\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content).position[0], POSITIONS)


def test_every_fifth_frame_gives_a_longer_interval(tmp_path):
    run = read(tmp_path, "frame,id,x,y\n10,1,0,0\n15,1,1,0\n20,1,2,0\n", fps=10)
    assert (run.time.tolist(), ts.observables.speed(run).tolist()) == ([1, 1.5, 2], [[2, 2]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("a,b\n1,2\n", "no header with the columns frame, id, x and y"),
        ("frame,id,x,y\n", "no rows"),
        (CLEAN + "2,b,5,5\n", "line 7: a second position for id 'b' in frame 2"),
        (CLEAN + "3,b,five,5\n", "line 7: 'five' in column x is not a number"),
        (CLEAN + "3.5,b,5,5\n", "line 7: .*whole number"),
        (CLEAN + "3,b,5,5,5,5\n", "same columns"),
        (CLEAN + "1e12,b,5,5\n", "too large or too empty"),
        ("frame,id,x,y,z\n0,1,0,0,0\n1,1,0,0,2\n", "2D"),
        ("frame,id,x,y\n0,1,,\n", "every value is missing"),
        (b"\x89HDF\0\0\0", "not a text file"),
    ],
)
def test_a_faulty_table_is_explained(tmp_path, content, message):
    with pytest.raises(ts.InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("array", [np.zeros((5, 4, 3)), np.zeros((5, 2)), np.array({"a": 1}), np.full((3, 3, 2), "x")])
def test_an_array_of_another_kind_is_refused(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ts.InputError, match="Save"):
        ts.read(tmp_path / "a.npy")


def test_a_periodic_recording_is_unwrapped(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[[8.5, 1]], [[9.5, 1]], [[np.inf, 1]], [[1.5, 1]], [[2.5, 1]]]))
    run = ts.read(tmp_path / "a.npy", space=ts.Periodic(10))
    np.testing.assert_array_equal(run.unwrapped()[0, :, 0, 0], [8.5, 9.5, NAN, 11.5, 12.5])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_run_folder_gives_back_the_run_and_gsd_opens_it(cli, tmp_path, dtype):
    overrides = (
        "particles=20",
        "replicas=2",
        "run={warmup_steps: 3, steps: 40, every: 10}",
        f"run.dtype={dtype}",
    )
    assert cli("simulate", "vicsek", *overrides, "--out", tmp_path)[0] == 0
    model, space = ts.models.Vicsek(), ts.Periodic(16)
    run = ts.simulate(
        model, space, ts.start.random(model, space, 20, 2, 1, getattr(torch, dtype)), 40, 10, warmup_steps=3
    )
    stored = ts.read(tmp_path)
    for name in ("position", "image", "heading", "speed", "turn_rate", "time", "link_distance"):
        assert torch.equal(getattr(stored, name), getattr(run, name))
    with gsd.hoomd.open(tmp_path / "trajectory" / "replica_1.gsd") as file:
        frame = file[-1]
    assert frame.configuration.step == 43
    np.testing.assert_allclose(frame.particles.position[:, :2] + 8, run.position[1, -1], atol=1e-5)
