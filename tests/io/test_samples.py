"""Other people's files, and the faults that other tools have shipped."""

import json
import math

import numpy as np
import pytest
import torch

import torchswarm as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchswarm.io.ReadingNote")
NAN = math.nan


@pytest.mark.parametrize(
    ("name", "format", "individuals", "frames", "fps", "unit"),
    [
        ("fish_100/trajectories.npy", "npy array", 100, 300, None, None),
        ("idtrackerai/trajectories.h5", "idtracker.ai", 8, 508, 28, "px"),
        ("idtrackerai/trajectories_2019.npy", "idtracker.ai", 8, 508, 28, "px"),
        ("idtrackerai/trajectories_csv", "idtracker.ai", 8, 508, 28, "px"),
        ("idtrackerai/trajectories_csv/trajectories.csv", "idtracker.ai", 8, 508, 28, "px"),
        ("hexbugs", "TRex, 5 files", 5, 4999, 30, "cm"),
        ("trex", "TRex", 1, 19, 30, "cm"),
        ("trackmate/Frame8_spots.csv", "TrackMate", 16, 60, 1 / 3.001678, "micron"),
        ("sleap", "SLEAP", 3, 601, None, "px"),
        ("deeplabcut/mouse_multi.csv", "DeepLabCut", 2, 27, None, "px"),
        ("lammps", "LAMMPS dump", 4000, 2, None, None),
        ("lammps/dump*.txt", "LAMMPS dump", 4000, 2, None, None),
        ("lammps/dump20000.txt", "LAMMPS dump", 4000, 1, None, None),
    ],
)
def test_each_sample_is_understood(data, name, format, individuals, frames, fps, unit):
    recording = ts.read(data / name)
    assert (recording.particles, recording.frames) == (individuals, frames)
    assert (recording.source.format, recording.source.fps, recording.source.length_unit) == (
        format,
        pytest.approx(fps),
        unit,
    )


@pytest.mark.parametrize(
    ("arguments", "polarization", "speed", "spacing"),
    [
        ("fish_100/trajectories.npy --fps 32", 0.679, 360.1, 102.5),
        ("idtrackerai/trajectories.h5", 0.356, 145.6, 78.7),
        ("idtrackerai/trajectories_csv", 0.356, 145.6, 78.7),
        ("idtrackerai/trajectories_2019.npy", 0.348, 147.1, 79.4),
        ("hexbugs --fps 50", 0.477, 44.3, 15.5),
    ],
)
def test_analyze_gives_the_known_values(cli, data, arguments, polarization, speed, spacing):
    name, *flags = arguments.split()
    found = json.loads(cli("analyze", data / name, *flags, "--json")[1])["observables"]
    assert round(found["polarization"]["mean"], 3) == polarization
    assert [round(found[name]["mean"], 1) for name in ("speed", "nearest_neighbor_distance")] == [speed, spacing]


def test_first_values_are_those_in_the_files(data):
    def first(name, **options):
        return ts.read(data / name, **options).position[0, 0, 0].tolist()

    assert first("trex") == [9.419, 3.909]
    assert first("trex", body_part="head") == [9.491, 4.541]
    assert first("deeplabcut", body_part="snout", individuals="individual2") == [1123.813, 408.256]
    assert first("trackmate") == pytest.approx([11.709097345650465, 24.682594361584833])
    assert ts.read(data / "trackmate").present.sum() == 433
    disks = ts.read(data / "lammps")
    assert disks.unwrapped()[0, 0, 1].tolist() == pytest.approx([41.4285, 24.0997])
    assert disks.direction[0, 0, 1].tolist() == pytest.approx([-0.89249, -0.451067], abs=1e-5)
    assert disks.space.size == pytest.approx((79.266, 79.266))


@pytest.mark.parametrize(
    ("name", "shape"), [("lammps/image_vf.lammpstrj", (3, 7)), ("gsd/LJsampletraj.gsd", (4, 1000))]
)
def test_three_dimensions_are_flattened_only_on_request(data, name, shape):
    whole, recording = ts.read(data / name), ts.read(data / name, project="xy")
    assert whole.space.size[:2] == recording.space.size and whole.dimensions == 3
    assert torch.equal(whole.unwrapped()[..., :2], recording.unwrapped())
    assert (recording.frames, recording.particles) == shape
    assert "gsd" in name or recording.unwrapped()[0, 1, 0].tolist() == pytest.approx([18.86026, 11.45707])


def test_a_folder_of_several_recordings_is_not_merged(data):
    with pytest.raises(ts.InputError, match="several recordings"):
        ts.read(data / "idtrackerai")


def test_the_users_fps_wins_with_a_note(cli, data):
    first, second, *_ = cli("analyze", data / "hexbugs", "--fps", 50, "--frames", ":100")[1].splitlines()
    assert first.startswith("TRex, 5 files: 5 individuals (0, 1, 2, 3, 4), 100 frames, 50 fps, lengths in cm, ")
    assert second == "The file says 30 fps. Your 50 is used."


def test_an_infinite_position_is_a_gap_and_no_spike(text_file):
    recording = ts.read(text_file("frame,x,y\n0,0,0\n1,1,0\n2,inf,0\n3,3,0\n4,4,0\n"), fps=1)
    np.testing.assert_array_equal(ts.observables.speed(recording)[0], [1, NAN, NAN, 1])


def test_a_lag_without_pairs_has_no_msd(text_file):
    recording = ts.read(text_file(",y,x,frame,particle\n0,0,0,0,7\n1,0,1,1,7\n2,0,4,4,7\n"))
    np.testing.assert_allclose(ts.observables.msd_curve(recording, 4).value[0, 1:], [1, NAN, 9, 16])


@pytest.mark.parametrize(
    ("columns", "row", "x"),
    [
        ("xs ys", "0.384662 0.5", 6.15641),
        ("xu yu", "0.384662 0.5", 0.384662),
        ("xsu ysu", "1.384662 0.5", 61.15641),
        ("x y ix iy", "-3 0 -1 0", -58),
        ("xs ys ix iy", "0.384662 0.5 1 0", 61.15641),
        ("xu yu ix iy", "70 0 1 0", 70),
    ],
)
def test_lammps_scales_only_scaled_coordinates(text_file, columns, row, x):
    head = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n1\nITEM: BOX BOUNDS pp pp pp\n-15 40\n-15 40\n-1 1\n"
    recording = ts.read(text_file(f"{head}ITEM: ATOMS id {columns}\n1 {row}\n"))
    assert recording.unwrapped()[0, 0, 0, 0].item() == pytest.approx(x)


def test_deeplabcuts_landmarks_are_no_animal(text_file):
    rows = [
        "scorer" + ",DLC" * 9,
        "individuals" + ",Ann" * 3 + ",Bo" * 3 + ",single" * 3,
        "bodyparts" + ",nose" * 6 + ",corner" * 3,
        "coords" + ",x,y,likelihood" * 3,
        "0,1,2,0.9,3,4,0.2,5,6,1",
    ]
    assert ts.read(text_file("\n".join(rows))).source.names == ("Ann", "Bo")
    sure = ts.read(text_file("\n".join(rows)), min_likelihood=0.5)
    np.testing.assert_array_equal(sure.position[0, 0], [[1, 2], [NAN, NAN]])


def test_the_pigeons_are_measured_in_3d_with_a_warning_about_their_time_on_the_ground(data):
    with pytest.warns(ts.io.ReadingNote, match=r"different phases. In the frames \d+ to \d+.*--frames") as notes:
        birds = ts.read(data / "pigeons")
    found = ts.observables.measure(birds, ["polarization", "speed", "nearest_neighbor_distance"])
    assert [one.mean for one in found.values()] == pytest.approx([0.651, 9.146, 66.96], rel=1e-3)
    flight = ts.read(data / "pigeons", frames=str(notes[-1].message).split()[-1].rstrip("."))
    assert ts.observables.measure(flight, ["speed"])["speed"].mean > 12
    assert not any("phases" in note for note in flight.source.notes)
