import math

import imageio_ffmpeg
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image
from swarms import still

import torchswarm as ts
from torchswarm.plots.thumbnails import SIDE, picture

BOX = ts.Periodic(10)


def crossing(frames=12):
    """Four particles in a square of side 1, which cross the corner of the box along its diagonal."""
    start = torch.tensor([[7.0, 7], [8, 7], [7, 8], [8, 8]])
    return ts.Trajectory(((start + 0.4 * torch.arange(frames)[:, None, None]) % 10)[None], BOX)


def drawn(run, **options):
    ax = Figure().add_subplot()
    assert ts.plots.snapshot(run, ax=ax, **options) is ax
    return ax, *ax.collections[:2]


@pytest.mark.parametrize("follow", [False, True])
def test_trails_do_not_streak_across_the_edges(follow):
    _, trails, _ = drawn(crossing(), trail=10, follow=follow)
    np.testing.assert_allclose(np.diff(trails.get_segments(), axis=1), np.full((40, 1, 2), 0.4), atol=1e-5)


def test_the_camera_keeps_a_flock_whole_and_in_the_middle_as_it_crosses_an_edge():
    ax, _, arrows = drawn(crossing(), frame=6, follow=True)
    np.testing.assert_allclose(np.abs(arrows.get_offsets() - np.mean(ax.get_xlim())), 0.5, atol=1e-5)
    assert np.ptp(ax.get_xlim()) < 2


def test_the_colours_of_headings_close_round_the_circle():
    colors = drawn(still([[0, 0], [1, 0], [2, 0]], [math.pi - 0.01, 0.01 - math.pi, 0]))[2].get_facecolor()
    assert np.abs(colors[0] - colors[1]).max() < 0.15 < 0.9 < np.abs(colors[0] - colors[2]).max()


def test_clusters_have_a_colour_each_and_a_lone_particle_is_grey():
    run = still([[9.9, 5], [0.1, 5], [0.3, 5], [5, 5], [5.2, 5], [5, 9]], space=BOX)
    colors = [tuple(one) for one in drawn(run, color="cluster")[2].get_facecolor()]
    assert [colors.index(one) for one in colors] == [0, 0, 0, 3, 3, 5]
    assert len(set(colors[5][:3])) == 1


def test_a_recordings_spin_is_red_for_anticlockwise():
    angle = 0.3 * torch.arange(5.0)[:, None] * torch.tensor([1, -1])
    left, right = drawn(ts.Trajectory(torch.stack([angle.cos(), angle.sin()], -1)[None]), color="spin")[
        2
    ].get_facecolor()
    assert left[0] > 0.5 > left[2] and right[2] > 0.5 > right[0]


def test_missing_individuals_and_empty_frames_are_left_out():
    run = crossing()
    run.position[0, 3], run.position[0, :, 0] = math.nan, math.nan
    assert len(drawn(run, frame=5, trail=5, follow=True)[1].get_segments()) == 3 * 3


@pytest.mark.parametrize("ending", ["png", "gif", "mp4"])
def test_render_needs_no_system_package(cli, tmp_path, monkeypatch, ending):
    np.save(tmp_path / "tracks.npy", crossing(5).position[0])
    monkeypatch.setenv("PATH", "")
    arguments = (
        "render",
        tmp_path / "tracks.npy",
        "--box",
        10,
        "--trail",
        2,
        "--out",
        (out := tmp_path / f"50% $a.{ending}"),
    )
    assert cli(*arguments)[0] == 0
    if ending == "mp4":
        assert imageio_ffmpeg.count_frames_and_secs(out)[0] == 5
    else:
        assert Image.open(out).n_frames == (5 if ending == "gif" else 1)
    assert cli(*arguments)[0] == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == [out.name, "tracks.npy"]


def test_tensorboards_picture_has_each_particle_in_its_place_and_colour():
    pixels = picture({"one": still([[2.5, 7.5]], [math.pi / 3], BOX), "two": crossing()})
    assert pixels.shape == (SIDE, 2 * SIDE, 3)
    assert pixels[SIDE // 4, SIDE // 4].argmax() == 2 and pixels[SIDE // 4, SIDE // 4, 2] == 255
    assert pixels[3 * SIDE // 4, SIDE // 4].max() < 50


def test_a_movie_is_a_player_in_a_notebook():
    assert ts.plots.animate(crossing(3))._repr_html_().count("data:image/png") == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"color": "spn"}, "'spin'"),
        ({"color": "species"}, "no species"),
        ({"frame": 12}, "has 12"),
        ({"trail": -1}, "at least"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ts.InputError, match=words):
        drawn(crossing(), **options)


def test_the_turn_map_shows_the_law():
    ax = ts.plots.turn_map(ts.models.SheaStark(torque=2, radius=3), math.pi / 2, extent=4, ax=Figure().add_subplot())
    x, y = np.meshgrid(*[np.linspace(-4, 4, 120)] * 2)
    expected = (2 + np.sin(np.arctan2(y, x))) * (np.hypot(x, y) <= 3)
    np.testing.assert_allclose(ax.collections[0].get_array(), expected, atol=1e-9)
