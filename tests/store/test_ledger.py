"""No command removes or replaces a file that it did not write, or one of its inputs."""

import json
import shutil
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchswarm as ts
from torchswarm.store.ledger import LEDGER, Ledger

FIXTURES = Path(__file__).parents[1] / "fixtures"
SMALL = "vicsek", "particles=12", "space.size=3", "replicas=2", "run.warmup_steps=0", "run.steps=20"
COMMANDS = [
    ("simulate", *SMALL, "observables=speed"),
    ("sweep", *SMALL, "observables=speed", "sweep.seeds=2"),
    ("fit", *SMALL, "fit.targets.polarization=0.7", "fit.scan=0", "fit.iterations=1"),
    ("reproduce", "gregoire", "--only=mean_field"),
]
PLACES = "", "trajectory", "tensorboard", "tensorboard/fit", "tensorboard/point_0", "measurements", "figures", "model"
LOOKALIKES = (
    "fish.csv",
    "notes.txt",
    "replica_7.gsd",
    "events.out.tfevents.1.mine.2.3",
    f"{'a' * 20}.pt",
    ".my.partial.txt",
    ".lock",
)
users_files = st.sets(st.builds(Path, st.sampled_from(PLACES), st.sampled_from(LOOKALIKES)), min_size=6)


def scatter(folder, names, files):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        files[name] = f"the user's {name}".encode()
        (folder / name).write_bytes(files[name])


def every_file(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"}


@pytest.mark.slow
@settings(max_examples=3)
@given(commands=st.permutations(COMMANDS), scattered=st.lists(users_files, min_size=4, max_size=4))
def test_a_users_files_outlast_every_command(cli, tmp_path_factory, commands, scattered):
    folder, files = tmp_path_factory.mktemp("results"), {}
    for command, names in zip(commands, scattered, strict=True):
        for flag, some in (("--overwrite", sorted(names)[::2]), ("--resume", sorted(names)[1::2])):
            scatter(folder, some, files)
            status, _, error = cli(*command, "--out", folder, flag)
            assert status == 0, error
            assert {name: (folder / name).read_bytes() for name in files} == files
        ours = {folder / name for name in [*json.loads((folder / LEDGER).read_text())["files"], LEDGER]}
        assert every_file(folder).keys() - ours <= {folder / name for name in files}  # nothing earlier is left over


@pytest.mark.parametrize("name", ["run_v1", "sweep_v1", "fit_v1"])
def test_a_folder_of_the_first_release_loses_only_the_names_that_it_wrote(cli, tmp_path, name):
    folder, files = Path(shutil.copytree(FIXTURES / name, tmp_path / name)), {}
    before = every_file(folder)
    scatter(
        folder, ["trajectory/fish.csv", "trajectory/replica_2.gsd", "tensorboard/notes.txt", "measurements/a.pt"], files
    )
    assert cli(*COMMANDS[3], "--out", folder, "--overwrite")[0] == 0
    assert {name: (folder / name).read_bytes() for name in files} == files
    assert {path.name for path in before if path.exists()} == {"config.yaml", "provenance.json"}


@pytest.mark.parametrize("name", ["config.yaml", "report.html", "trajectory", "trajectory/replica_1.gsd"])
def test_a_users_file_under_one_of_our_names_is_refused_and_kept(cli, tmp_path, name):
    scatter(tmp_path, [name], {})
    before = every_file(tmp_path)
    status, _, error = cli(*COMMANDS[0], "--out", tmp_path, "--overwrite")
    assert (status, f"holds {name}, which torchswarm did not write" in error, every_file(tmp_path)) == (2, True, before)


def test_no_command_writes_over_an_input(cli, tmp_path):
    run, table = tmp_path / "run", tmp_path / "tracks.csv"
    cli(*COMMANDS[0], "run.steps=200", "--out", run)
    cli("export", run, "--replica=0", "--out", table)
    before = every_file(tmp_path)
    for arguments in (
        ("simulate", run / "config.yaml", "seed=5", "--out", run),
        (*COMMANDS[0], f"start={run}", "--out", run),
        ("fit", "vicsek", "--data", run, "fit.segments=1", "fit.statistics=speed", "--out", run),
        ("export", table, "--out", table),
        ("export", tmp_path / "*.csv", "--out", table),
        ("export", run, "--out", run / "trajectory" / "replica_0.gsd"),
    ):
        status, _, error = cli(*arguments, "--overwrite")
        assert (status, "input" in error, every_file(tmp_path)) == (2, True, before), arguments


def test_a_config_that_the_user_has_edited_is_resumed_and_keeps_their_comments(cli, tmp_path):
    cli(*COMMANDS[0], "--out", tmp_path)
    config = tmp_path / "config.yaml"
    config.write_text(edited := "# longer\n" + config.read_text().replace(" steps: 20", " steps: 4e1"))
    assert cli("simulate", config, "--out", tmp_path, "--resume")[0] == 0
    assert (ts.read(tmp_path).frames, config.read_text()) == (8, edited)
    assert (cli(*COMMANDS[0], "--out", tmp_path, "--overwrite")[0], config.read_text()) == (2, edited)


def test_what_a_killed_job_wrote_is_ours_and_a_ledger_reaches_no_other_folder(tmp_path):
    folder, early, late = tmp_path / "results", f"measurements/{'a' * 20}.pt", f"measurements/{'b' * 20}.pt"
    scatter(tmp_path, ["secret.txt", f"results/{early}"], {})
    ledger = Ledger(folder, None)
    ledger.hold()
    ledger.files |= {"../secret.txt", str(tmp_path / "secret.txt")}
    ledger.claim(["table.csv"])
    scatter(folder, [late, "table.csv"], {})
    assert Ledger(folder, None).files == {late, "table.csv"}
