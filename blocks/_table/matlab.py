"""A MAT-file as a `Sheet`, through SciPy: plain variables, structs, and the results of Modelica tools."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...runtime.errors import FileError, SafeflowError, suggest, warn
from ...runtime.files import check_size, reading
from .names import is_plain_time, says_time
from .sheet import Sheet

_HEADER, _COMPRESSED = 128, 15
_PIECE = 2**14


def read_matlab(path: Path, time: Any, *, variable: str | None, max_bytes: float) -> Sheet:
    """The options are those of `Table.from_csv`."""
    arrays = _arrays(path, max_bytes)
    if variable is not None:
        inside = {
            name.removeprefix(f"{variable}."): array
            for name, array in arrays.items()
            if f"{name}.".startswith(f"{variable}.")
        }
        if not inside:
            raise FileError(f"{path} has no numbers in {variable!r}. {suggest(variable, arrays)}")
        arrays = inside
    arrays = {name: array for name, array in arrays.items() if array.size > 1}
    if not arrays:
        raise FileError(
            f"{path} has no vector or matrix of real numbers. Only MATLAB can read its timeseries and table "
            f"objects: save their times and values as plain arrays."
        )
    if len(arrays) == 1 and min(next(iter(arrays.values())).shape) > 1:
        return _sheet(path, [], list(_by_columns(path, *arrays.values())))
    clocks = [name for name in arrays if name == time] or _named_times(arrays)
    size = max(arrays[clocks[0]].shape) if clocks else max(max(array.shape) for array in arrays.values())
    if (
        len({arrays[name].size for name in clocks}) > 1
        or len({name.rpartition(".")[0] for name in clocks}) > 1
    ):
        raise FileError(f"{path} has several times: {', '.join(clocks[:8])}. Give variable= or time=.")
    columns: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        if size in array.shape:
            parts = array.T if len(array) == size else array
            columns |= {name + f"[{i}]" * (len(parts) > 1): part for i, part in enumerate(parts)}
    sheet = _sheet(path, list(columns), list(columns.values()))
    sheet.ordered = False
    return sheet


def _named_times(arrays: dict[str, np.ndarray]) -> list[str]:
    lasts = {name: name.rpartition(".")[2] for name, array in arrays.items() if min(array.shape) == 1}
    plain = [name for name, last in lasts.items() if is_plain_time(last)]
    found = plain or [name for name, last in lasts.items() if says_time(last)]
    return [name for name in found if "." not in name] or found


def _sheet(path: Path, names: list[str], columns: list[np.ndarray]) -> Sheet:
    sheet = Sheet(path, names, len(columns), row_word="row")
    sheet.add_parts(columns, range(1, len(columns[0]) + 1))
    return sheet


def _by_columns(path: Path, matrix: np.ndarray) -> np.ndarray:
    """The signals of a lone matrix. Simulink's To File block gives each a row; most others, a column."""
    rows, columns = matrix.shape
    across, down = (bool((line[1:] >= line[:-1]).all()) for line in (matrix[0], matrix[:, 0]))
    if rows < columns <= 10 * rows and across and down:
        warn(f"{path}: the first column is taken for the time. If the first row is, save the transpose.")
    return matrix if columns > 10 * rows or (columns > rows and across and not down) else matrix.T


def _arrays(path: Path, max_bytes: float) -> dict[str, np.ndarray]:
    """Every real array of the file as a matrix, by its dotted name."""
    from scipy.io import loadmat

    with reading(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        try:
            _check_unpacked_size(path, stream, max_bytes)
            content = loadmat(stream, chars_as_strings=False)
            if {"Aclass", "name", "dataInfo", "data_2"} <= set(content):
                return dict(_modelica_result(path, content, max_bytes))
            return dict(pair for name, value in content.items() for pair in _flat(name, value))
        except SafeflowError:
            raise
        except NotImplementedError:
            raise FileError(f"{path} is a MAT-file of version 7.3. Save it with the option -v7.") from None
        except Exception as error:
            raise FileError(
                f"{path} is not a MAT-file, or is damaged ({error!s:.100}). Save it again."
            ) from None


def _check_unpacked_size(path: Path, stream: BinaryIO, max_bytes: float) -> None:
    """Count the bytes that the variables of a version 5 file unpack to, without keeping them."""
    size = stream.seek(0, 2)
    check_size(path, size, max_bytes)
    stream.seek(0)
    order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(stream.read(_HEADER)[-4:])
    unpacked = 0
    while order and len(tag := stream.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        end, unpacker = min(size, stream.tell() + length), zlib.decompressobj()
        while kind == _COMPRESSED and (piece := stream.read(min(_PIECE, end - stream.tell()))):
            unpacked += len(unpacker.decompress(piece))
            check_size(f"{path}, unpacked,", unpacked, max_bytes)
        stream.seek(end)
    stream.seek(0)


def _flat(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray) or name.startswith("__") or type(value).__name__ == "MatlabOpaque":
        return
    if value.dtype.names:
        for i, record in enumerate(value.ravel()):
            for field in value.dtype.names:
                yield from _flat(name + f"({i + 1})" * (value.size > 1) + f".{field}", record[field])
    elif value.dtype.kind in "biuf" and value.squeeze().ndim <= 2:
        # Simulink saves a signal of n elements as n by 1 by time.
        yield name, np.atleast_2d(value.squeeze()).astype(np.int64 if value.dtype == np.int64 else float)


def _modelica_result(
    path: Path, content: dict[str, Any], max_bytes: float
) -> Iterator[tuple[str, np.ndarray]]:
    """The trajectories that Dymola and OpenModelica save. An alias may have the opposite sign."""
    transposed = "".join(content["Aclass"][3]).startswith("binTrans")
    names, places, data = (
        content[key].T if transposed else content[key] for key in ("name", "dataInfo", "data_2")
    )
    check_size(f"{path}, with its aliases,", 8 * len(data) * int((places[:, 0] != 1).sum()), max_bytes)
    for letters, (matrix, column) in zip(names, places[:, :2].astype(int), strict=True):
        if matrix != 1:
            values = np.sign(column) * data[:, abs(column) - 1].astype(float)
            yield "".join(letters).strip("\0 "), values[None]
