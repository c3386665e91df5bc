"""From a model file to a diagram."""

import contextlib
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from . import _toml
from ._model_sizes import demand
from ._model_types import ARROW, BLOCKS, CSV_TABLE, DATA, PARTS, SETTINGS, SYSTEMS, VERSION
from .blocks import Table
from .diagrams import Diagram
from .diagrams._model.limits import MAX_DEPTH
from .runtime import checks
from .runtime.errors import FileError, LimitError, SafeflowError, suggest
from .runtime.files import as_path, is_undecoded, legible, read_text
from .runtime.signatures import strict

MAX_BYTES = 20_000_000
MAX_SIZE = 10_000
MAX_NESTING = 50

_DIAGRAM_KEYS = ("name", "wires", "inputs", "outputs", "blocks")
_SYSTEM_CLASSES = {"TransferFunction": "tf", "StateSpace": "ss"}
_Keys = tuple[str | int, ...]


@strict
def load(
    path: str | PathLike[str],
    *,
    allow_fmu: bool = False,
    max_bytes: float = MAX_BYTES,
    max_size: float = MAX_SIZE,
) -> Diagram:
    """The diagram in a model file. Loading runs no code from the file.

    Parameters
    ----------
    path : path
        A TOML file, from `save` or written by hand.
    allow_fmu : bool
        Accept FMU blocks. An FMU is a program, which runs with your rights when the diagram does.
    max_bytes : float
        The largest file, and the most that the CSV files which it names may take together.
    max_size : float
        The longest vector that the file may ask for by a width, a horizon or the side of a matrix. Memory
        grows as its square, so the blocks share it as the root of a sum of squares.

    Raises
    ------
    FileError
        For a mistake in the file, with its key and the nearest right spelling.
    LimitError
        Past a limit.
    """
    return Reader(as_path(path, "load: path"), allow_fmu, max_bytes, max_size).read()[0]


class Reader:
    """Builds what one file describes, and says where in it each mistake is."""

    def __init__(self, path: Path, allow_fmu: bool, max_bytes: float, max_size: float) -> None:
        self._path = path
        self.sources = [path]  # and each data file that has been read
        self._allow_fmu = checks.flag(allow_fmu, "load: allow_fmu")
        self._max_size = checks.positive(max_size, "load: max_size", infinite=True)
        self._max_bytes = checks.positive(max_bytes, "load: max_bytes", infinite=True)
        self._bytes = self._earlier_size = self._block_size = 0.0

    def read(self) -> tuple[Diagram, dict[str, Any]]:
        """The diagram, and the arguments of `Diagram.simulate` that the file gives."""
        document = _toml.parse(read_text(self._path, max_bytes=self._max_bytes), str(self._path))
        version = document.get("version")
        if type(version) is int and version > VERSION:
            raise self._mistake(
                ("version",), f"this safeflow reads version {VERSION} only. Upgrade safeflow."
            )
        self._check_keys(document, (), ("version", "simulation", *_DIAGRAM_KEYS), "a model file")
        if type(version) is not int or version != VERSION:
            raise self._mistake(
                ("version",), f"a model file begins with version = {VERSION}, with no quotes."
            )
        settings = self._table(document, (), "simulation")
        self._check_keys(settings, ("simulation",), SETTINGS, "[simulation]")
        settings = {key: self.value(value, ("simulation", key)) for key, value in settings.items()}
        return self._diagram(document, (), self._path.stem), settings

    def _where(self, keys: _Keys) -> str:
        return legible(f"{self._path}: {_toml.dotted(keys)}")

    def _mistake(self, keys: _Keys, message: str) -> FileError:
        return FileError(f"{self._where(keys)}: {legible(message)}")

    @contextlib.contextmanager
    def _at(self, keys: _Keys) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except (LimitError, MemoryError) as error:
            raise LimitError(f"{self._where(keys)}: {error}") from None
        except SafeflowError as error:
            raise self._mistake(keys, str(error)) from None
        except Exception as error:
            # python-control and SciPy refuse bad data with errors of many kinds.
            raise self._mistake(keys, f"these values do not fit. {type(error).__name__}: {error}") from error

    def _text(self, value: Any, keys: _Keys) -> str:
        if not isinstance(value, str):
            raise self._mistake(keys, f"give text in quotes; got {value!r:.60}.")
        if is_undecoded(value):
            raise self._mistake(keys, f'"{value:.60}" is in an unknown code page. Save the file as UTF-8.')
        return value

    def _table(self, parent: Mapping[str, Any], keys: _Keys, key: str) -> dict[str, Any]:
        table = parent.get(key, {})
        if not isinstance(table, dict):
            heading = _toml.dotted((*keys, key))
            raise self._mistake((*keys, key), f"give a table, under [{heading}]; got {table!r:.60}.")
        for name in table:
            self._text(name, (*keys, key, name))
        return table

    def _check_keys(self, table: Iterable[str], keys: _Keys, known: Iterable[str], owner: str) -> None:
        for key in table:
            if key not in known:
                cure = suggest(key, known)
                if key in ("wires", "version"):
                    cure = "A key belongs to the heading above it: move this one above the first [heading]."
                raise self._mistake((*keys, key), f"{owner} has no key {key!r}. {cure}")

    def _diagram(self, table: dict[str, Any], keys: _Keys, name: str) -> Diagram:
        if len(keys) > 2 * MAX_DEPTH:
            raise LimitError(f"{self._path}: subsystems nest more than {MAX_DEPTH} deep. Flatten the model.")
        diagram = Diagram(self._text(table["name"], (*keys, "name")) if "name" in table else legible(name))
        entries = self._table(table, keys, "blocks")
        for key in entries:
            block = self._block(self._table(entries, (*keys, "blocks"), key), (*keys, "blocks", key))
            with self._at((*keys, "blocks", key)):
                diagram.add(key, block)
        for port, targets in self._table(table, keys, "inputs").items():
            with self._at((*keys, "inputs", port)):
                diagram.export_input(port, *(targets if isinstance(targets, list) else [targets]))
        for port, source in self._table(table, keys, "outputs").items():
            with self._at((*keys, "outputs", port)):
                diagram.export_output(port, source)
        wires = table.get("wires", [])
        if not isinstance(wires, list):
            raise self._mistake((*keys, "wires"), 'give a list, such as ["ref -> plant"].')
        for number, wire in enumerate(wires):
            at = (*keys, "wires", number)
            ends = wire if isinstance(wire, list) else self._text(wire, at).split(ARROW)
            names = [self._text(end, at).strip() for end in ends]
            if len(names) < 2:
                raise self._mistake(at, f'a wire is written "source -> target"; got {wire!r:.60}.')
            with self._at(at):
                diagram.chain(*names)
        return diagram

    def _block(self, table: dict[str, Any], keys: _Keys) -> Any:
        if table.get("type") == "Diagram":
            self._check_keys(table, keys, ("type", *_DIAGRAM_KEYS), "a subsystem")
            return self._diagram(table, keys, str(keys[-1]))
        if "type" not in table:
            raise self._mistake(keys, 'a block needs the key "type", as in type = "Gain".')
        self._earlier_size, self._block_size = math.hypot(self._earlier_size, self._block_size), 0.0
        kinds: dict[str, Callable] = {**BLOCKS, **SYSTEMS, "Diagram": Diagram, CSV_TABLE: Table.from_csv}
        return self._build(table, keys, kinds, 0)

    def value(self, given: Any, keys: _Keys, depth: int = 0) -> Any:
        """The argument that a TOML value stands for."""
        if isinstance(given, int | float):
            return given
        if depth > MAX_NESTING:
            raise LimitError(f"{self._where(keys[:8])}: values nest more than {MAX_NESTING} deep.")
        if isinstance(given, list):
            return [self.value(item, (*keys, i), depth + 1) for i, item in enumerate(given)]
        if not isinstance(given, dict):
            return self._text(given, keys)
        if "type" in given:
            return self._build(given, keys, {**PARTS, **SYSTEMS, **DATA}, depth)
        return {
            self._text(key, keys): self.value(item, (*keys, key), depth + 1) for key, item in given.items()
        }

    def _build(self, table: dict[str, Any], keys: _Keys, kinds: Mapping[str, Callable], depth: int) -> Any:
        name = self._text(table["type"], (*keys, "type"))
        if name not in kinds:
            cure = suggest(_SYSTEM_CLASSES.get(name, name), kinds)
            raise self._mistake((*keys, "type"), f"there is no type {name!r} here. {cure}")
        kind: Any = kinds[name]
        parameters = {key: p for key, p in inspect.signature(kind).parameters.items() if key != "max_bytes"}
        given = {key: value for key, value in table.items() if key != "type"}
        self._check_keys(given, keys, parameters, name)
        for key, parameter in parameters.items():
            if parameter.default is parameter.empty:
                if str(parameter.annotation).startswith("collections.abc.Callable"):
                    raise self._mistake(keys, f"{name} needs a Python function, which a file cannot hold.")
                if key not in given:
                    raise self._mistake(keys, f"{name} needs the key {key!r}.")
        arguments = {key: self.value(value, (*keys, key), depth + 1) for key, value in given.items()}
        self._charge(keys, *demand(name, parameters, arguments, kind is BLOCKS.get(name)))
        if name == "FMU":
            arguments["path"] = self._fmu_path(arguments["path"], keys)
        elif name == CSV_TABLE:
            arguments |= {"path": self._data_path(arguments["path"], keys), "max_bytes": self._max_bytes}
        with self._at(keys):
            return kind._from_arguments(arguments) if hasattr(kind, "_from_arguments") else kind(**arguments)

    def _charge(self, keys: _Keys, size: float, culprit: str) -> None:
        self._block_size = max(self._block_size, min(size, 1e300))
        total = math.hypot(self._earlier_size, self._block_size)
        if total > self._max_size:
            raise LimitError(
                f"{self._where((*keys, culprit))}: this brings the model to a size of {total:.6g}, more than "
                f"{self._max_size:g}. If you trust the file, raise max_size=."
            )

    def _data_path(self, path: Any, keys: _Keys) -> Path:
        """A file may read only data that travels with it, and that counts towards its limit on bytes."""
        given = Path(self._text(path, (*keys, "path")))
        if given.anchor or ".." in given.parts:
            raise self._mistake((*keys, "path"), "a data file must lie in the model's folder, or below it.")
        with contextlib.suppress(OSError, ValueError):
            self._bytes += (self._path.parent / given).stat().st_size
        if self._bytes > self._max_bytes:
            raise LimitError(
                f"{self._where(keys)}: its data files take more than {self._max_bytes:g} bytes. Raise "
                f"max_bytes= to allow it."
            )
        self.sources.append(self._path.parent / given)
        return self.sources[-1]

    def _fmu_path(self, path: Any, keys: _Keys) -> Path:
        if not self._allow_fmu:
            raise self._mistake(
                keys,
                "an FMU is a program, and would run with your rights. If you trust it, pass allow_fmu=True.",
            )
        return self._path.parent / self._text(path, (*keys, "path"))
