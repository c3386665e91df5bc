"""A result in the formats of other programs: pandas, CSV and MATLAB."""

import csv
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...runtime.errors import ArgumentError, FileError
from ...runtime.files import replacing
from .archive import write_archive
from .recorded import Recorded

if TYPE_CHECKING:
    import pandas

SUFFIXES = (".csv", ".mat", ".npz")

_MATLAB_NAME_LENGTH = 63
_MATLAB_KEYWORDS = (
    "break case catch classdef continue else elseif end for function global if otherwise parfor persistent "
    "return spmd switch try while"
)
_MATLAB_BYTES = 2**31
_ROWS_AT_ONCE = 4096


def to_frame(result: Recorded, signals: tuple[str, ...]) -> "pandas.DataFrame":
    import pandas

    labelled = result._labelled(signals)
    return pandas.DataFrame(
        result._values[:, [column for _, column in labelled]],
        index=pandas.Index(result.t, name="t", copy=True),
        columns=[label for label, _ in labelled],
    )


def save_result(result: Recorded, path: Path, signals: tuple[str, ...]) -> None:
    """Write the format that the suffix of `path` names."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        _write_csv(result, path, signals)
    elif suffix == ".mat":
        _write_matlab(result, path, signals)
    elif suffix != ".npz":
        raise ArgumentError(
            f"cannot tell the format of {path}. End the name in one of {', '.join(SUFFIXES)}."
        )
    elif signals:
        raise ArgumentError("an archive holds the whole result. Name no signals, or simulate with record=.")
    else:
        write_archive(result, path)


def as_cell(text: str) -> str:
    """`text` such that a spreadsheet shows it as text, and never evaluates it as a formula."""
    # With another list separator, a spreadsheet splits at semicolons and tabs too, whatever the quotes.
    return re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""", r"\1'", text)


def encoded(text: str) -> bytes:
    """The start of a CSV file. Only non-ASCII text gets the byte-order mark that Excel needs for UTF-8."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")


def _write_csv(result: Recorded, path: Path, signals: tuple[str, ...]) -> None:
    labelled = result._labelled(signals)
    columns = [column for _, column in labelled]
    line = io.StringIO()
    csv.writer(line).writerow(["t", *(as_cell(label) for label, _ in labelled)])
    with replacing(path) as stream:
        stream.write(encoded(line.getvalue()))
        for first in range(0, result.t.size, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            table = np.column_stack([result.t[rows], result._values[rows, columns]]).tolist()
            stream.write("".join(",".join(map(repr, row)) + "\r\n" for row in table).encode())


def _write_matlab(result: Recorded, path: Path, signals: tuple[str, ...]) -> None:
    from scipy.io import savemat

    variables: dict[str, Any] = {"t": result.t[:, None]}
    taken = {"t", "signals", *_MATLAB_KEYWORDS.split()}
    names = list(signals or result.ports)
    key = np.empty((len(names), 2), dtype=object)
    for row, signal in enumerate(names):
        variable = _matlab_name(signal, taken)
        taken.add(variable)
        variables[variable] = result._values[:, result._columns(signal)]
        key[row] = variable, str(signal)
        if variables[variable].nbytes >= _MATLAB_BYTES:
            raise FileError(f"cannot write {path}: {signal} is past the 2 GB of a MAT-file. Use .npz.")
    with replacing(path) as stream:
        savemat(stream, {**variables, "signals": key})


def _matlab_name(signal: str, taken: set[str]) -> str:
    stem = re.sub(r"\W+", "_", signal, flags=re.ASCII).strip("_")
    stem = stem if stem[:1].isalpha() else f"x{stem}"
    name, number = stem[:_MATLAB_NAME_LENGTH], 1
    while name in taken:
        number += 1
        name = f"{stem[: _MATLAB_NAME_LENGTH - len(str(number)) - 1]}_{number}"
    return name
