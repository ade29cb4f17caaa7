"""A command's folder of results: who may write to it, and what made it."""

from __future__ import annotations

import contextlib
import importlib.metadata
import json
import platform
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from torchswarm import __version__
from torchswarm.errors import InputError, StoppedError
from torchswarm.store.ledger import CONFIG, OUTPUTS, PROVENANCE, Ledger
from torchswarm.store.writing import FORMAT_VERSION, check_version, to_json, write_text

LOCK = ".torchswarm.lock"
PACKAGES = ("torch", "numba", "llvmlite", "numpy", "scipy", "scikit-learn", "gsd", "lightning")


@dataclass(frozen=True)
class Results:
    """`kind` is a key of `OUTPUTS`. To `resume` in a folder without results is to begin.

    `inputs` are the files and folders that the job reads, which it must not write over.
    """

    folder: Path
    kind: str
    overwrite: bool = False
    resume: bool = False
    inputs: Sequence[Path] = ()

    def check(self) -> bool:
        """Refuse to write where something could be lost. Returns whether there is work to go on with."""
        if self.overwrite and self.resume:
            raise InputError("--overwrite starts afresh and --resume goes on. Give one of them.")
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file. Give a folder for --out.")
        if self.overwrite or not self._ledger().files:
            return False
        if not (self.resume and (self.folder / PROVENANCE).exists()):
            flags = "--resume or --overwrite" if (self.folder / PROVENANCE).exists() else "--overwrite"
            raise InputError(f"{self.folder} already holds results. Choose another --out, or pass {flags}.")
        if (kind := self._provenance()["kind"]) != self.kind:
            raise InputError(f"{self.folder} holds a {kind}, not a {self.kind}. Choose another --out.")
        return (self.folder / CONFIG).exists()

    def size(self) -> int:
        """The bytes of the results that it holds."""
        return sum((self.folder / name).stat().st_size for name in self._ledger().files)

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
        """`hold` with the text of a config alone. It gives the folder."""
        with self.hold({CONFIG: config}, seed, resuming, model_code):
            yield self.folder

    @contextlib.contextmanager
    def hold(
        self,
        texts: Mapping[str, str],
        seed: int,
        resuming: bool,
        model_code: str | None = None,
        names: Iterable[str] = (),
    ) -> Iterator[Ledger]:
        """Hold the folder, and write the `texts` into it: the config, and the files of a user's model.

        `resuming` is what `check` gave before. `names` are files that the job will write beside its usual `OUTPUTS`.
        """
        lock = filelock.FileLock(self.folder / LOCK, timeout=0)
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
            ledger = self._prepare(texts, seed, resuming, model_code, names)
            try:
                yield ledger
            finally:
                with contextlib.suppress(OSError):  # the record that `_prepare` saved still holds
                    ledger.release()
        except OSError as error:
            raise StoppedError(f"cannot write to {self.folder}: {error.strerror or error}.") from None
        finally:
            lock.release()

    def _prepare(
        self, texts: Mapping[str, str], seed: int, resuming: bool, model_code: str | None, names: Iterable[str]
    ) -> Ledger:
        ledger, environments, now = (
            self._ledger(),
            self._provenance()["environments"] if resuming else [],
            environment(),
        )
        changed = {name: text for name, text in texts.items() if not _holds(self.folder / name, text)}
        planned = {PROVENANCE, *changed, *OUTPUTS[self.kind], *names}
        doomed = set() if resuming else ledger.files - (texts.keys() - changed.keys())
        self._spare_inputs((doomed | planned) - ({CONFIG} & ledger.files if resuming else set()), resuming)
        ledger.refuse_others(planned)
        if environments and (others := [name for name in now if environments[-1].get(name) != now[name]]):
            before = ", ".join(f"{name} {environments[-1].get(name)}" for name in others)
            warnings.warn(f"{self.folder} last ran with {before}. From here on, rounding may differ.", stacklevel=1)

        ledger.hold()
        ledger.claim(())  # so that a kill from here on leaves a record
        ledger.remove(doomed)
        ledger.claim(planned)
        environments += [] if environments[-1:] == [now] else [now]
        record = {"format_version": FORMAT_VERSION, "kind": self.kind, "seed": seed, "environments": environments}
        write_text(self.folder / PROVENANCE, to_json(record | ({"model_code": model_code} if model_code else {})))
        for name in sorted(changed, key=lambda name: name == CONFIG):  # with the config, the folder can be resumed
            (self.folder / name).parent.mkdir(exist_ok=True)
            write_text(self.folder / name, changed[name])
        return ledger

    def _spare_inputs(self, names: Iterable[str], resuming: bool) -> None:
        existing = {path.resolve(): path for name in names if (path := self.folder / name).exists()}
        for source in self.inputs:
            for path, shown in existing.items():
                if path == source.resolve() or (not resuming and source.resolve() in path.parents):
                    raise InputError(f"{shown} would be replaced, and {source} is an input. Choose another --out.")

    def _ledger(self) -> Ledger:
        try:
            kind = str(self._provenance()["kind"])
        except InputError:
            kind = None
        return Ledger(self.folder, kind)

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


def _holds(path: Path, text: str) -> bool:
    return path.is_file() and path.read_bytes().replace(b"\r\n", b"\n") == text.encode()
