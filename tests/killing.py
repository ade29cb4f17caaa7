"""Kill a command at random moments until it finishes: python killing.py KILLS FOLDER COMMAND...

Each round resumes one folder until it is done, and compares it with an unbroken run. Commands run in forks of this
process, which has loaded everything, and checkpoint as often as they can, so that many kills fall inside a write.
"""

import json
import os
import random
import signal
import sys
import threading
import time
from pathlib import Path

import gsd.fl
import torch
from folders import content

import torchswarm as ts
from torchswarm.cli import main
from torchswarm.engines.fused.engine import FusedEngine
from torchswarm.running import stopping
from torchswarm.store import runs


def fork(arguments, chance, seconds):
    """Returns the exit status. The child dies after `seconds`, or within a millisecond of beginning some write."""
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    def die(after):
        threading.Timer(after, os.kill, (os.getpid(), signal.SIGKILL)).start()

    def risky(write):
        def wrapped(*given, **options):
            if chance.random() < 0.02:
                die(chance.uniform(0, 1e-3))
            return write(*given, **options)

        return wrapped

    sys.setswitchinterval(1e-4)
    runs.write_gsd, torch.save, runs.roll_back = map(risky, (runs.write_gsd, torch.save, runs.roll_back))
    die(seconds)
    try:
        main(arguments)
    except SystemExit as stop:
        os._exit(stop.code)
    finally:
        os._exit(70)


def torn(folder):
    """Whether a kill left something that the checkpoint does not count. What it counts must open."""
    if not (folder / runs.CHECKPOINT).exists():
        return any(folder.glob(".*.partial*"))
    run, stored = runs.read_run(folder), runs.read_checkpoint(folder)["written"]
    assert torch.equal(run.position, whole.position[:, : run.frames])
    files = sorted(folder.glob("trajectory/*.gsd"))
    for path in files if run.frames else ():
        gsd.fl.open(path, "r").close()
    return any(folder.glob(".*.partial*")) or [p.stat().st_size for p in files] != [n for _, n in stored["files"] if n]


if __name__ == "__main__":
    wanted, root, *command = sys.argv[1:]
    torch.set_num_threads(1)
    main_stdout, sys.stdout = sys.stdout, open(os.devnull, "w")  # noqa: SIM115

    def unbroken():
        began = time.perf_counter()
        try:
            main([*command, "--out", f"{root}/whole", "--overwrite"])
        except SystemExit as stop:
            assert stop.code == 0
        return time.perf_counter() - began

    unbroken()
    expected, whole = content(Path(root, "whole")), command[0] == "simulate" and ts.read(Path(root, "whole"))
    stopping.LEAST_SECONDS, stopping.OVERHEAD = 0.0, 1e9
    FusedEngine.stride = lambda *_: 37
    seconds, chance, counts = unbroken(), random.Random(0), {"kills": 0, "in a write": 0, "rounds": 0}
    while counts["kills"] < int(wanted):
        folder, tries = Path(root, str(counts["rounds"])), 0
        arguments = [*command, "--out", str(folder), "--resume"]
        while status := fork(
            arguments, random.Random(chance.random()), chance.uniform(0, seconds * (0.5 + tries / 10))
        ):
            assert status == -signal.SIGKILL, status
            counts["kills"], counts["in a write"], tries = (
                counts["kills"] + 1,
                counts["in a write"] + torn(folder),
                tries + 1,
            )
        assert content(folder) == expected, folder
        counts["rounds"] += 1
    print(json.dumps(counts), file=main_stdout)
