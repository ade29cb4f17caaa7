"""A command's folder of results: who may write to it, and what made it."""

from __future__ import annotations

import contextlib
import importlib.metadata
import json
import platform
import shutil
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from torchswarm import __version__
from torchswarm.errors import InputError, StoppedError
from torchswarm.store.writing import FORMAT_VERSION, check_version, to_json, write_text

PROVENANCE, CONFIG = "provenance.json", "config.yaml"
OUTPUTS = {
    "simulation": ("checkpoint.pt", "trajectory", "observables.csv", "summary.json", "tensorboard", "report.html"),
    "fit": ("checkpoint.ckpt", "fit.json", "fitted.yaml", "tensorboard", "report.html"),
    "sweep": ("measurements", "table.csv", "runs.csv", "diagram.png", "tensorboard", "report.html"),
    "reproduction": ("measurements", "report.md", "claims.csv", "figures"),
}
"""With the config and the provenance, all that we write and that `--overwrite` removes. Checkpoints go first."""
PACKAGES = ("torch", "numba", "llvmlite", "numpy", "scipy", "scikit-learn", "gsd", "lightning")


@dataclass(frozen=True)
class Results:
    """`kind` is a key of `OUTPUTS`. To `resume` in a folder without results is to begin."""

    folder: Path
    kind: str
    overwrite: bool = False
    resume: bool = False

    def check(self) -> bool:
        """Refuse to write where something could be lost. Returns whether there is work to go on with."""
        if self.overwrite and self.resume:
            raise InputError("--overwrite starts afresh and --resume goes on. Give one of them.")
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file. Give a folder for --out.")
        if self.overwrite or not any(path.exists() for path in self._outputs()):
            return False
        if not (self.resume and (self.folder / PROVENANCE).exists()):
            flags = "--resume or --overwrite" if (self.folder / PROVENANCE).exists() else "--overwrite"
            raise InputError(f"{self.folder} already holds results. Choose another --out, or pass {flags}.")
        if (kind := self._provenance()["kind"]) != self.kind:
            raise InputError(f"{self.folder} holds a {kind}, not a {self.kind}. Choose another --out.")
        return (self.folder / CONFIG).exists()

    def size(self) -> int:
        """The bytes that it holds."""
        files = (file for path in self._outputs() for file in (path, *path.glob("*")))
        return sum(file.stat().st_size for file in files if file.is_file())

    def require(self, name: str) -> Path:
        """The path of a file that the finished job has written, for one who wants to load it."""
        if not (self.folder / PROVENANCE).is_file():
            raise InputError(f"{self.folder} holds no results. Give the folder that a {self.kind} was written to.")
        if (kind := self._provenance()["kind"]) != self.kind:
            raise InputError(f"{self.folder} holds a {kind}, not a {self.kind}. Give another folder.")
        if not (self.folder / name).is_file():
            raise InputError(f"{self.folder} has no {name}, so its {kind} has not finished. Go on with --resume.")
        return self.folder / name

    def model_code(self) -> str | None:
        """The text of the user's model file, if one made the results."""
        return self._provenance().get("model_code")

    @contextlib.contextmanager
    def open(self, config: str, seed: int, resuming: bool, model_code: str | None = None) -> Iterator[Path]:
        """Hold the folder, with the text of the resolved config in it. `resuming` is what `check` gave before."""
        lock = filelock.FileLock(self.folder / ".lock", timeout=0)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"another process is writing to {self.folder}. Stop it, or choose another --out."
            ) from None
        except OSError as error:
            raise InputError(f"cannot write to {self.folder}: {error.strerror}. Choose another --out.") from None
        try:
            if self.check() != resuming:
                raise InputError(f"another process has just changed {self.folder}. Look at it, and try again.")
            self._prepare(config, seed, resuming, model_code)
            yield self.folder
        except OSError as error:
            raise StoppedError(f"cannot write to {self.folder}: {error.strerror or error}.") from None
        finally:
            lock.release()

    def _prepare(self, config: str, seed: int, resuming: bool, model_code: str | None) -> None:
        environments, now = self._provenance()["environments"] if resuming else [], environment()
        if environments and (changed := [name for name in now if environments[-1].get(name) != now[name]]):
            before = ", ".join(f"{name} {environments[-1].get(name)}" for name in changed)
            warnings.warn(f"{self.folder} last ran with {before}. From here on, rounding may differ.", stacklevel=1)
        for path in [*([] if resuming else self._outputs()), *self.folder.glob("**/.*.partial.*")]:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        environments += [] if environments[-1:] == [now] else [now]
        record = {"format_version": FORMAT_VERSION, "kind": self.kind, "seed": seed, "environments": environments}
        write_text(self.folder / PROVENANCE, to_json(record | ({"model_code": model_code} if model_code else {})))
        write_text(self.folder / CONFIG, config)

    def _outputs(self) -> list[Path]:
        """Those of this kind, and of the kind that is there."""
        try:
            earlier = OUTPUTS[self._provenance()["kind"]]
        except (InputError, KeyError):
            earlier = ()
        return [self.folder / name for name in dict.fromkeys([*earlier, *OUTPUTS[self.kind], CONFIG, PROVENANCE])]

    def _provenance(self) -> dict[str, Any]:
        path = self.folder / PROVENANCE
        try:
            record = json.loads(path.read_bytes())
            version, _, _ = int(record["format_version"]), record["kind"], record["environments"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Copy it again, or start afresh with --overwrite.") from None
        check_version(path, version)
        return record


def environment() -> dict[str, str]:
    """What may change the last bit of a result."""
    versions = {name: importlib.metadata.version(name) for name in PACKAGES}
    return {"torchswarm": __version__, "python": platform.python_version(), "machine": platform.machine()} | versions
