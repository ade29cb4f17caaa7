import json
import os
import shutil

import numpy as np
import pytest
import yaml
from playwright.sync_api import sync_playwright

import torchswarm as ts

HOSTILE = '</script></pre><img src=x onerror="document.title=1"> $\\frac$ {{ 7 * 7 }}'
SMALL = "particles=30", "space.size=4", "replicas=2", "run.warmup_steps=10", "run.steps=100"
PIXELS = "canvases => canvases.map(canvas => canvas.toDataURL())"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def report(browser, tmp_path):
    """Open a folder's report from a copy on its own. It must ask for nothing, and raise no error."""
    page, trouble = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda message: message.type != "error" or trouble.append(message.text))
    page.on("request", lambda request: request.url.endswith("/alone.html") or trouble.append(request.url))

    def show(folder):
        page.goto(shutil.copy(folder / "report.html", tmp_path / "alone.html").as_uri())
        assert page.eval_on_selector_all("img", "images => images.every(image => image.naturalWidth > 0)")
        return page

    yield show
    page.close()
    assert trouble == []


def rows(page, table=0):
    cells = "rows => rows.slice(1).map(row => [...row.cells].map(cell => cell.innerText))"
    return page.locator("table").nth(table).locator("tr").evaluate_all(cells)


def test_a_simulations_report_has_its_numbers_and_draws_each_particle_in_its_place(cli, tmp_path, report):
    assert cli("simulate", "vicsek", *SMALL, "--out", tmp_path / "run")[0] == 0
    page, summary = report(tmp_path / "run"), json.loads((tmp_path / "run" / "summary.json").read_text())
    expected = {name: one["mean"] for name, one in summary["observables"].items()}
    assert {name: float(mean) for name, mean, *_ in rows(page)} == pytest.approx(expected, rel=1e-3)
    values = ts.observables.polarization(ts.read(tmp_path / "run"))
    assert [float(end) for end in rows(page)[0][3].split()] == pytest.approx(
        [values.min().item(), values.max().item()], rel=1e-3
    )
    assert (page.locator("td svg").count(), page.locator(".key b").count()) == (len(expected), 8)
    page.locator("input").fill("7")
    assert (page.inner_text("output"), page.inner_text("button")) == ("t = 50", "Play")
    places = ((ts.read(tmp_path / "run").position[0, 7] * 200).int().tolist(), 800)
    opacity = """(canvas, [places, size]) =>
        places.map(([x, y]) => canvas.getContext("2d").getImageData(x, size - 1 - y, 1, 1).data[3])"""
    assert min(page.eval_on_selector("canvas", opacity, places)) == 255
    assert np.mean(page.eval_on_selector("canvas", opacity, ([[y, x] for x, y in places[0]], 800))) < 50


def test_a_run_that_blew_up_says_so_first(cli, tmp_path, report):
    assert cli("simulate", "shea_stark", "particles=30", "model.dt=0.1", "--out", tmp_path / "run")[0] == 1
    assert "blew up" in report(tmp_path / "run").inner_text("h1 + #verdict.bad")


@pytest.fixture
def tracks(tmp_path):
    model, space = ts.models.Steering(dt=0.1), ts.Circle(6)
    run = ts.simulate(model, space, ts.start.random(model, space, 8), 60)
    table = ts.to_pandas(run)[["frame", "id", "x", "y"]].astype({"id": str}).replace({"id": {"0": HOSTILE}})
    table.to_csv(tmp_path / "tracks.csv", index=False)
    return tmp_path / "tracks.csv"


def test_a_fits_report_gives_the_verdict_first_plays_both_swarms_and_keeps_labels_as_text(
    cli, tmp_path, report, tracks
):
    fit = {"free": ["noise"], "iterations": 2, "scan": 0, "segments": 1, "statistics": ["polarization", "spread"]}
    fit["conditions"] = {HOSTILE: {"data": str(tracks), "fps": 10}, "typed": {"targets": {"polarization": 0.5}}}
    config = {"model": "steering", "particles": 8, "replicas": 4, "run": {"warmup_steps": 0, "steps": 50}, "fit": fit}
    (tmp_path / "fit.yaml").write_text(yaml.safe_dump(config))
    assert cli("fit", tmp_path / "fit.yaml", "--out", tmp_path / "fit")[0] == 0
    page, result = report(tmp_path / "fit"), json.loads((tmp_path / "fit" / "fit.json").read_text())
    opening = page.inner_text("h1 + #verdict.bad")
    assert opening.startswith("Grade: ") and "The fit did not converge, in 2 iterations." in opening
    titles = ["Parameters", f"The recording and the model: {HOSTILE}", "The strict test of a match", "Statistics"]
    assert f"The swarms: {HOSTILE}" in page.locator("h2").all_inner_texts()
    assert (page.locator("h2").all_inner_texts()[:4], page.title()) == (titles, "A fit of steering")
    assert float(rows(page)[0][2]) == pytest.approx(result["parameters"]["noise"]["value"], rel=1e-3)
    assert [row[0] for row in rows(page, 2)] == list(result["statistics"])
    assert (page.locator("img").count(), page.inner_text("body").count("{{ 7 * 7 }}") >= 5) == (3, True)

    both = page.locator(".player").first.locator("canvas")
    left, right = (one.bounding_box() for one in both.all())
    assert left["y"] == right["y"] and left["x"] + left["width"] <= right["x"]
    page.locator("input").first.fill("0")
    before = both.evaluate_all(PIXELS)
    page.locator("button").first.click()
    page.wait_for_function("() => document.querySelector('input').valueAsNumber > 2")
    page.locator("button").first.click()
    assert len({*before, *both.evaluate_all(PIXELS)} - set(before)) == 2


def test_a_likelihood_fit_has_a_report_too(cli, tmp_path, report, tracks):
    arguments = "fit", "steering", "--data", tracks, "--fps", 10, "fit.method=likelihood", "fit.free=noise"
    assert cli(*arguments, "--out", tmp_path / "fit")[0] == 0
    page = report(tmp_path / "fit")
    opening = page.inner_text("#verdict")
    assert opening.startswith("Grade: ") and "The likelihood fit converged" in opening
    assert (page.locator("canvas").count(), HOSTILE[:25] in page.inner_text("body")) == (2, True)


def test_a_sweeps_report_has_its_diagram_its_points_and_its_failures(cli, tmp_path, report):
    arguments = "sweep", "newman_sayama", "particles=20", "run.warmup_steps=0", "run.steps=100", "replicas=1"
    assert cli(*arguments, "sweep.model.mass=[1, 0.0001]", "--out", tmp_path / "sweep")[0] == 0
    page = report(tmp_path / "sweep")
    assert "model.mass" in page.inner_text("#verdict.doubtful")
    assert ([row[0] for row in rows(page)], page.locator("img").count()) == (["1", "0.0001"], 1)
