"""The folder of a sweep: ``sweep.json``, and for each finished run a JSON file and its result's archive."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ...diagrams import Result
from ...diagrams._results.archive import read_archive, write_archive
from ...runtime.errors import FileError
from ...runtime.files import reading, replacing
from .runs import Outcome

FORMAT = "safeflow-sweep"
VERSION = 1


def _read(path: Path) -> Any:
    with reading(path) as stream:
        try:
            return json.load(stream)
        except (ValueError, RecursionError):
            return None


def _write(path: Path, value: Any) -> None:
    with replacing(path) as stream:
        stream.write(json.dumps(value, indent=1, default=np.ndarray.tolist).encode())


class Checkpoints:
    """Opens or begins the `folder` of the sweep whose parts have the digests in `identity`.

    ``engine`` is the one with which the sweep began.
    """

    def __init__(self, folder: Path, identity: dict[str, str], engine: str) -> None:
        self._folder, self.engine = folder, engine
        manifest = folder / "sweep.json"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(f"cannot make the folder {folder}: {error.strerror}. Give another.") from None
        if not manifest.exists():
            if any(folder.glob("run-*")):
                raise FileError(f"{folder} holds runs but no sweep.json. Give a new folder.")
            _write(manifest, {"format": FORMAT, "version": VERSION, "engine": engine, "identity": identity})
            return
        found = _read(manifest)
        if not isinstance(found, dict) or found.get("format") != FORMAT:
            raise FileError(f"{manifest} is not that of a sweep, or is damaged. Give a new folder.")
        if found.get("version") != VERSION:
            raise FileError(
                f"{folder} holds a sweep of version {found.get('version')!r:.20}, and this safeflow reads "
                f"version {VERSION}. Upgrade safeflow, or give a new folder."
            )
        stored = found["identity"] if isinstance(found.get("identity"), dict) else {}
        if changed := [part for part in identity if stored.get(part) != identity[part]]:
            raise FileError(
                f"{folder} holds a different sweep, with another {' and '.join(changed)}. "
                "Give a new folder, or delete this one to start again."
            )
        self.engine = "compiled" if found.get("engine") == "compiled" else "python"

    def _path(self, number: int, suffix: str) -> Path:
        return self._folder / f"run-{number:06d}.{suffix}"

    def load(self, number: int) -> Outcome | None:
        """What a run gave; None if it is missing or damaged, and so must be run."""
        if not self._path(number, "json").exists():
            return None
        try:
            record = _read(self._path(number, "json"))
            return Outcome(
                {
                    k: np.array(v, float) if isinstance(v, list) else float(v)
                    for k, v in record["measures"].items()
                },
                str(record["status"]),
                None if record["error"] is None else str(record["error"]),
                read_archive(self._path(number, "npz"), Result)[0] if record["archived"] else None,
            )
        except (FileError, AttributeError, LookupError, TypeError, ValueError):
            return None

    def store(self, number: int, outcome: Outcome) -> None:
        """Save a run. Its JSON file is written last, so that its presence means that the run is complete."""
        measures, status, error, result = outcome
        if result is not None:
            write_archive(result, self._path(number, "npz"))
        record = {"measures": measures, "status": status, "error": error, "archived": result is not None}
        _write(self._path(number, "json"), record)
