import math
from functools import partial

import freud
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from swarms import swarm

import torchswarm as ts
from torchswarm import observables as o
from torchswarm.observables.accumulation import Thinned
from torchswarm.observables.structure import STRUCTURES


def gapped(run, share=0.15):
    missing = torch.rand(run.present.shape, generator=torch.Generator().manual_seed(1)) < share
    return ts.Trajectory(run.position.masked_fill(missing[..., None], math.nan), run.space, run.interval)


def test_the_msd_agrees_with_freud_across_the_edges():
    run = ts.simulate(*swarm("vicsek"), 200, 2)
    assert run.image.abs().max() > 2
    box, flat = freud.Box(*run.space.size, is2D=True), lambda x: np.pad(x[1].numpy(), ((0, 0), (0, 0), (0, 1)))
    theirs = freud.msd.MSD(box).compute(flat(run.position), flat(run.image)).msd
    assert o.msd_curve(run, 99).value[1].numpy() == pytest.approx(theirs, rel=1e-4, abs=1e-3)


@given(st.integers(0, 2**31), st.floats(0.2, 1.5))
def test_clusters_agree_with_freud_across_the_edges(seed, distance):
    points = np.random.default_rng(seed).uniform(0, (12, 9), (90, 2))
    run, box = ts.Trajectory(torch.tensor(points)[None, None], ts.Periodic((12, 9))), freud.Box(12, 9, is2D=True)
    system = box, np.pad(points - (6, 4.5), ((0, 0), (0, 1)))
    theirs = freud.cluster.Cluster().compute(system, neighbors={"r_max": distance}).cluster_idx
    ours = o.cluster_labels(run, distance)[0, 0].numpy()
    assert ((ours[:, None] == ours) == (theirs[:, None] == theirs)).all()
    assert (
        o.cluster_masses(run, distance).value[0].tolist() == np.bincount(np.bincount(theirs), minlength=91)[1:].tolist()
    )


@pytest.mark.parametrize("view", [lambda run: run, lambda run: run.as_recorded(), gapped])
def test_curves_by_fft_are_the_direct_sums(view, monkeypatch):
    monkeypatch.setattr("torchswarm.observables.correlations.CHUNK", 500)
    run = view(ts.simulate(*swarm("vicsek"), 24))
    for curve, direct in ((o.msd_curve(run, 30), o.msd), (o.heading_correlation(run, 30), o.heading_persistence)):
        expected = torch.stack([direct.series(run, lag).mean() for lag in range(1, 31)], 1)
        torch.testing.assert_close(curve.value[:, 1:], expected, equal_nan=True)


@pytest.mark.parametrize("space", [ts.Open(), ts.Periodic(7)], ids=repr)
def test_a_ring_that_drifts_and_turns_has_the_known_curves(space):
    time, angles = torch.arange(60.0).double()[:, None], torch.arange(12.0).double() * math.pi / 6
    path = torch.view_as_real(0.3 * time + 2 * torch.exp(1j * (angles + 0.1 * time)))[None]
    run = ts.Trajectory(space.wrap(path)[0] if space.kind == "periodic" else path, space, interval=0.5)
    lag, center, inside = torch.arange(31.0).double(), o.center_msd(run), o.internal_msd(run)
    assert center.x.tolist() == (lag / 2).tolist()
    torch.testing.assert_close(center.value[0], (0.3 * lag) ** 2)
    torch.testing.assert_close(inside.value[0], 8 * (1 - (0.1 * lag).cos()))
    assert center.exponent(0, 10).item() == pytest.approx(2)


def test_a_particle_that_goes_missing_does_not_move_the_centre():
    position = torch.tensor([[0.0, 0], [10, 0], [0, 50]]).expand(1, 6, 3, 2).clone()
    position[0, 2:4, 2] = math.nan
    assert not o.center_path(ts.Trajectory(position)).any()


MEASURES = {
    **o.OBSERVABLES,
    "later": partial(o.heading_persistence.series, lag=5),
    "mixing": partial(o.relative_diffusion.series, lag=3, distance=1),
    "msd": partial(o.msd_curve, lags=7),
    "center": partial(o.center_msd, lags=4),
    "inside": partial(o.internal_msd, lags=4),
    "correlation": partial(o.heading_correlation, lags=3),
    **{name: one.curve for name, one in STRUCTURES.items()},
    "gap": partial(o.neighbor_separation, lags=[0, 1, 6], sector="head"),
    "neighbours": partial(o.neighbor_turnover, lags=[2, 4]),
    "leaders": partial(o.leader_turnover, lags=[1, 5], share=0.2),
    "profile": o.orientation_profile,
    "rings": partial(o.tangential_profile, edges=[0, 1, 2]),
}


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("frames", [1, 4, 9])
def test_what_is_accumulated_is_what_the_whole_run_gives(frames, recorded):
    run = ts.simulate(*swarm("vicsek", particles=60), 13)
    if recorded:
        run = ts.Trajectory(run.position, run.space, cruise_speed=run.cruise_speed, link_distance=run.link_distance)
    found = o.accumulate((run.cut(first, first + frames) for first in range(0, 13, frames)), MEASURES)
    for name, measure in MEASURES.items():
        whole = getattr(measure, "series", measure)(run)
        torch.testing.assert_close(tuple(found[name]), tuple(whole), msg=name)


def test_an_accumulator_keeps_no_more_frames_than_it_looks_ahead():
    accumulator = o.Accumulator({name: MEASURES[name] for name in ("polarization", "msd", "relative_diffusion")})
    for piece in ts.stream(*swarm("vicsek"), 100, frames=20):
        accumulator.add(piece)
    held = [part.kept.position.untyped_storage().nbytes() for part in accumulator._parts.values()]
    assert held == [frames * piece.position[:, 0].nbytes for frames in (0, 7, 2)]


def test_a_curve_whose_lags_follow_the_piece_is_refused():
    with pytest.raises(ts.InputError, match="Fix its lags"):
        o.accumulate(ts.stream(*swarm("vicsek"), 20, frames=10), {"msd": o.msd_curve})


@pytest.mark.parametrize("frames", [1, 7, 50])
def test_a_series_beyond_its_longest_holds_block_means_and_thinning_keeps_its_phase(frames):
    model, space = ts.models.Vicsek(noise=0.6), ts.Periodic(4)
    run = ts.simulate(model, space, ts.start.random(model, space, 20, 2, dtype=torch.float64), 100)
    measures = {"all": o.polarization, "some": Thinned(o.polarization, 9)}
    accumulator = o.Accumulator(measures, longest=30)
    for first in range(0, 100, frames):
        stored = accumulator.add(run.cut(first, first + frames)).stored()
        accumulator = o.Accumulator(measures, longest=30).restore(stored, space)
    found, order = accumulator.results(), o.polarization(run)
    torch.testing.assert_close(found["all"].value, order.view(2, 25, 4).mean(-1))
    torch.testing.assert_close(found["some"].value, order[:, ::9])
