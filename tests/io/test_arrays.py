import gzip
import json
import math

import gsd.hoomd
import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

import torchswarm as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchswarm.io.ReadingNote")
GENERATOR = np.random.default_rng(0)
PATHS = GENERATOR.uniform(0, 100, (5, 2)) + GENERATOR.normal(size=(30, 5, 2)).cumsum(0)
FRAME, ID = np.indices((30, 5)).reshape(2, -1)
ROWS = {"frame": FRAME, "id": ID, "x": PATHS[..., 0].ravel(), "y": PATHS[..., 1].ravel()}


def hdf5(path, matlab=False, **arrays):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        file.update(arrays)
    if matlab:
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize(
    ("save", "options"),
    [
        (lambda f: np.save(f, np.asfortranarray(PATHS.astype(">f8"))), {}),
        (lambda f: np.save(f, PATHS.transpose(2, 1, 0)), {}),
        (lambda f: np.save(f, PATHS.transpose(1, 0, 2)), {"axes": "individual,frame,xy"}),
        (lambda f: np.save(f, np.dstack([PATHS, np.ones((30, 5))])), {}),
        (lambda f: np.save(f, np.dstack([PATHS[..., 0], 9 * PATHS[..., 0], PATHS[..., 1]])), {"project": "xz"}),
        (lambda f: np.save(f, np.rec.fromarrays(ROWS.values(), names=list(ROWS))), {}),
        (lambda f: np.save(f, np.column_stack(list(ROWS.values()))), {"columns": "frame=1,id=2,x=3,y=4"}),
        (lambda f: np.save(f, PATHS.reshape(30, 10)), {"columns": "x=1::2,y=2::2"}),
        (lambda f: np.save(f, {"trajectories": PATHS, "frames_per_second": np.float64(9), "more": {"a": [1]}}), {}),
        (lambda f: np.savez_compressed(f, **ROWS), {}),
        (lambda f: np.savez(f, position=PATHS, velocity=0 * PATHS), {"variable": "position"}),
        (lambda f: savemat(f, {"X": PATHS[..., 0], "Y": PATHS[..., 1], "fps": 9}), {}),
        (lambda f: savemat(f, {"trial": {"paths": PATHS, "who": "me"}}, do_compression=True), {}),
    ],
)
def test_arrays_in_any_shape_and_under_any_name(tmp_path, save, options):
    with (tmp_path / "recording").open("wb") as file:
        save(file)
    np.testing.assert_array_equal(ts.read(tmp_path / "recording", **options).position[0], PATHS)


def test_matlabs_hdf5_is_transposed(tmp_path):
    hdf5(tmp_path / "a.mat", matlab=True, paths=PATHS.T, fps=np.array([[25.0]]))
    recording = ts.read(tmp_path / "a.mat")
    assert (recording.position[0].tolist(), recording.interval) == (PATHS.tolist(), 0.04)


@pytest.mark.parametrize("dims", [None, ["frame", "track", "node", "xy"]])
def test_sleap_follows_its_dims_and_scores(tmp_path, dims):
    tracks, scores = np.stack([0 * PATHS, PATHS], 2), np.ones((30, 5, 2))
    scores[3, 1, 1] = 0.1
    tracks, scores = (tracks, scores) if dims else (tracks.transpose(1, 3, 2, 0), scores.transpose(1, 2, 0))
    hdf5(tmp_path / "a.h5", tracks=tracks, point_scores=scores, node_names=[b"head", b"thorax"], track_names=[])
    if dims:
        with h5py.File(tmp_path / "a.h5", "r+") as file:
            file["tracks"].attrs["dims"] = json.dumps(dims)
    assert ts.read(tmp_path / "a.h5").position[0].tolist() == PATHS.tolist()
    assert (~ts.read(tmp_path / "a.h5", min_likelihood=0.5).present[0]).nonzero().tolist() == [[3, 1]]


def test_idtrackers_tidy_table_takes_its_rate_from_the_attributes(text_file):
    text_file('{"frames_per_second": 28, "length_unit": -1}', "attributes.json")
    rows = "frame,time,individual,x,y,probability\n0,0.000,0,1,2,1\n1,0.036,0,3,4,1\n"
    source = ts.read(text_file(rows, "trajectories_tidy.csv")).source
    assert (source.format, source.fps, source.notes) == ("idtracker.ai", 28, ())


def test_trex_files_are_aligned_on_their_frames(tmp_path):
    for k, first in enumerate((3.0, 5.0)):
        columns = {"frame": first + np.arange(3), "X#wcentroid": [k, np.inf, 7], "Y#wcentroid": [1, 1, 1]}
        np.savez(tmp_path / f"fish{k}.npz", **columns, X=[9] * 3, Y=[9] * 3, missing=[0, 0, k])
    expected = [[0, math.nan], [math.nan] * 2, [7, 1], [math.nan] * 2, [math.nan] * 2]
    np.testing.assert_array_equal(ts.read(tmp_path).position[0, :, :, 0], expected)


def test_arrays_in_memory_are_copied_and_masks_are_gaps():
    masked = np.ma.masked_greater(PATHS, 90)
    assert ts.read(masked).present[0].tolist() == (~masked.mask.any(-1)).tolist()
    tensor = torch.tensor(PATHS, requires_grad=True)
    assert torch.equal(ts.read(tensor, scale=2).position[0], 2 * tensor)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (PATHS.transpose(1, 0, 2), "--axes individual,frame,xy"),
        (GENERATOR.normal(size=(2, 9, 8)), "order of the axes"),
        (np.zeros((5, 4)), "--columns"),
        (np.full((3, 3, 2), "x"), "as numbers"),
        (np.array({"a": 1}), "no array of numbers"),
        (np.array({"a": PATHS, "b": PATHS}), "--variable"),
    ],
)
def test_an_ambiguous_array_is_explained(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ts.InputError, match=message):
        ts.read(tmp_path / "a.npy")


def test_a_gsd_frame_inherits_from_the_first_and_images_unwrap(tmp_path):
    with gsd.hoomd.open(tmp_path / "a.gsd", "w") as file:
        for step, x, image in ((0, 4, 0), (50, -3, 2), (150, 4, 0)):
            frame = gsd.hoomd.Frame()
            frame.configuration.step, frame.configuration.box, frame.particles.N = step, [10, 8, 0, 0, 0, 0], 1
            frame.particles.position, frame.particles.image = [[x, -1, 0]], [[image, 0, 0]]
            frame.particles.orientation = [[math.cos(0.6), 0, 0, math.sin(0.6)]]
            file.append(frame)
    recording = ts.read(tmp_path / "a.gsd")
    np.testing.assert_array_equal(recording.unwrapped()[0, :, 0], [[4, -1], [17, -1], [math.nan] * 2, [4, -1]])
    assert (recording.heading[0, -1].item(), recording.space.size) == (pytest.approx(1.2), (10, 8))


def test_lammps_frames_sort_by_number_and_atoms_by_id(text_file):
    for step, x in ((900, 9.5), (1000, 0.5), (1100, 1.5)):
        head = f"ITEM: TIME\n{step / 50}\nITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n2\n"
        body = f"ITEM: BOX BOUNDS pp ff pp\n0 10\n0 5\n0 1\nITEM: ATOMS id element x y\n10 C 5 4.9\n9 C {x} 0.1\n"
        path = text_file(gzip.compress((head + body).encode()), f"dump.{step}.gz")
    recording = ts.read(path.parent)
    assert (recording.unwrapped()[0, :, 0, 0].tolist(), recording.interval) == ([9.5, 10.5, 11.5], 2)
    assert ts.observables.nearest_neighbor_distance(recording)[0, 0].item() == pytest.approx(math.hypot(4.5, 4.8))
