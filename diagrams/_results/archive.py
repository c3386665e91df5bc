"""The archive of a result: a ZIP file with ``result.json``, ``t.npy`` and ``values.npy``, and no pickle."""

import json
import math
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...runtime.checks import Array
from ...runtime.errors import FileError
from ...runtime.files import reading, replacing
from .annotations import Annotations
from .recorded import Occurrence, Recorded

FORMAT = "safeflow-result"
VERSION = 1

_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    EOFError,
    LookupError,
    OverflowError,
    ValueError,
    TypeError,
    RuntimeError,
)
_R = TypeVar("_R", bound=Recorded)


def write_archive(result: Recorded, path: Path, notes: Any = None) -> None:
    """Store all of `result`. `notes` is any JSON value of the caller's, which `read_archive` gives back."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "title": result._title,
        "status": result.status,
        "engine": result.engine,
        "ports": result.ports,
        "signals": {name: [int(column) for column in columns] for name, columns in result._signals.items()},
        "held": [bool(held) for held in result._held],
        "events": result.events,
        "notes": notes,
        "annotations": vars(result._annotations),
    }
    # Entries made from a ZipInfo carry no date, so that equal results give equal files.
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo("result.json"), json.dumps(header))
        for name, array in (("t.npy", result.t), ("values.npy", result._values)):
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array, "<f8"), version=(1, 0))


def read_archive(path: Path, kind: type[_R]) -> tuple[_R, Any]:
    """The result, as a `kind`, and the notes that `write_archive` stored. Any other file is a `FileError`."""
    with reading(path) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
                    # Refusing compression means that the data can take no more memory than the file does.
                    raise ValueError("it has been compressed")
                header = json.loads(archive.read("result.json"))
                _require(header["format"] == FORMAT, "format")
                if header["version"] != VERSION:
                    raise FileError(
                        f"{path} is a result archive of version {header['version']!r:.20}, and this safeflow "
                        f"reads version {VERSION}. Upgrade safeflow."
                    )
                return _rebuild(kind, header, _array(archive, "t.npy"), _array(archive, "values.npy"))
        except _SIGNS_OF_DAMAGE as error:
            raise FileError(
                f"{path} is not a result archive, or is damaged ({error!s:.100}). "
                f'Give a file written by result.save("name.npz").'
            ) from None


def _require(condition: bool, part: str) -> None:
    if not condition:
        raise ValueError(f"bad {part}")


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    # Reading the whole entry first checks its CRC, and no memory is allocated from the declared shape.
    data = archive.read(name)
    with archive.open(name) as member:
        _require(np.lib.format.read_magic(member) == (1, 0), name)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        start = member.tell()
    _require(dtype == "<f8" and not fortran and 8 * math.prod(shape) == len(data) - start, name)
    return np.frombuffer(data, dtype, offset=start).reshape(shape).astype(float)


def _rebuild(kind: type[_R], header: dict[str, Any], t: Array, values: Array) -> tuple[_R, Any]:
    signals, ports, held = dict(header["signals"]), list(header["ports"]), list(header["held"])
    _require(t.ndim == 1 and values.shape == (t.size, len(held)), "shape")
    for columns in signals.values():
        _require(bool(columns) and all(type(c) is int and -1 <= c < len(held) for c in columns), "signals")
    _require(all(isinstance(port, str) for port in ports), "ports")
    result = kind(
        title=str(header["title"]),
        t=t,
        values=values,
        signals=signals,
        ports=ports,
        held=[bool(flag) for flag in held],
        events=[Occurrence(float(time), str(block), str(name)) for time, block, name in header["events"]],
        status=str(header["status"]),
        engine=str(header["engine"]),
        # The first archives of this version have no annotations.
        annotations=Annotations.from_json(header["annotations"], signals)
        if "annotations" in header
        else None,
    )
    _require(all(port in result for port in ports), "ports")
    return result, header["notes"]
