"""Users' files: writing that never destroys one, and the one place where text is decoded."""

import codecs
import contextlib
import io
import os
import re
import secrets
import shutil
import stat
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .errors import ArgumentError, FileError, LimitError, suggest

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FIRST_BLOCK, _LARGEST_BLOCK = 2**14, 2**20
_LOCK_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0) if os.name == "nt" else ()
_UNDECODED = re.compile("[\udc80-\udcff]")
_CODE_PAGES = (
    *(f"cp{page}" for page in (*range(1250, 1259), 437, 850, 874, 932, 936, 949, 950)),
    "mac_roman",
)


def as_path(value: Any, name: str) -> Path:
    """The name of a file, from text or a path object."""
    text = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise ArgumentError(f"{name} must be the name of a file; got {value!r:.80}.")
    return Path(os.path.expanduser(text))


def check_writable(path: Path) -> None:
    """Refuse a place where no file can be written, as far as that shows without trying."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise FileError(f"cannot write {path}: it is a folder or a device. Give the name of a file.")
    if not os.path.isdir(path.parent):
        raise FileError(f"cannot write {path}: there is no folder {path.parent}. Create it first.")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise FileError(f"cannot write {path}: it or its folder is read-only. Give another name.")


def _despite_locks(action: Callable[..., Any], *arguments: Any) -> Any:
    """``action(*arguments)``. On Windows, virus scanners and indexers lock a new file for a moment."""
    for pause in _LOCK_PAUSES:
        with contextlib.suppress(PermissionError):
            return action(*arguments)
        time.sleep(pause)
    return action(*arguments)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A binary stream whose content takes the place of the file `path` only once it is complete."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        try:
            with open(draft, "xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            _despite_locks(os.replace, draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}. Nothing was changed.") from None


@contextlib.contextmanager
def reading(path: Path) -> Iterator[BinaryIO]:
    """A binary stream on the ordinary file `path`. A pipe or a device is refused, as it might never end."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise FileError(f"cannot read {path}: it is a folder or a device. Give the name of a file.")
        with _despite_locks(open, path, "rb") as stream:
            yield stream
    except FileNotFoundError:
        alike = sorted(file.name for file in path.parent.glob("*") if file.suffix == path.suffix)
        cure = suggest(path.name, alike) if alike else "Check the name and the folder."
        raise FileError(f"there is no file {path}. {cure}") from None
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror or error}.") from None


def check_size(what: object, size: int, max_bytes: float) -> None:
    """Refuse a file, or what it unpacks to, if that is too large."""
    if size > max_bytes:
        raise LimitError(f"{what} has {size} bytes, more than {max_bytes:g}. Raise max_bytes= to allow it.")


def read_text(path: Path, *, max_bytes: float, encoding: str | None = None) -> str:
    """The whole text of a file. See `text_blocks`."""
    return "".join(text_blocks(path, max_bytes=max_bytes, encoding=encoding))


def text_blocks(path: Path, *, max_bytes: float, encoding: str | None = None) -> Generator[str, None, None]:
    r"""The text of a file in ever larger blocks of whole lines, with ``\n`` for every line ending.

    A byte-order mark decides the encoding, then `encoding`, then the zero bytes of UTF-16; else it is UTF-8.
    A legacy code page cannot be told from the file and is not guessed: its bytes stay in the text as lone
    surrogates, harmless in a comment or a title. `is_undecoded`, `spellings` and `legible` deal with them.
    """
    with reading(path) as stream:
        check_size(path, os.fstat(stream.fileno()).st_size, max_bytes)
        head = stream.read(4096)
        stream.seek(0)
        encoding = next((name for mark, name in _MARKS if head.startswith(mark)), encoding) or _unmarked(head)
        try:
            text = io.TextIOWrapper(stream, encoding, "surrogateescape" if encoding == "utf-8" else "strict")
        except (LookupError, TypeError):
            raise ArgumentError(f'encoding cannot be {encoding!r:.40}. Give one such as "cp1252".') from None
        size = _FIRST_BLOCK
        while True:
            try:
                block = text.read(size) + text.readline()
            except UnicodeError:
                raise FileError(f"{path} is not text in the encoding {encoding}. Save it as UTF-8.") from None
            if "\0" in block or head.startswith(b"PK\x03\x04"):
                cure = (
                    "Open a result with Result.load."
                    if path.suffix == ".npz"
                    else "If it is a workbook, end its name in .xlsx, or save the sheet as CSV."
                )
                raise FileError(f"{path} is not a text file. {cure}")
            if not block:
                return
            # Files that were joined or saved twice carry further marks; DOS programs end theirs with Ctrl-Z.
            if block := block.replace("\ufeff", "").removesuffix("\x1a"):
                yield block
            size = min(4 * size, _LARGEST_BLOCK)


def _unmarked(head: bytes) -> str:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def is_undecoded(text: str) -> bool:
    """Whether a piece of `read_text`'s result holds bytes of an unknown code page."""
    return not text.isascii() and _UNDECODED.search(text) is not None


def legible(text: str) -> str:
    """`text` fit for a message, with a question mark for each byte of an unknown code page."""
    return _UNDECODED.sub("?", text)


def spellings(text: str) -> set[str]:
    """Everything that a piece of `read_text`'s result could say, in the usual code pages."""
    if not is_undecoded(text):
        return {text}
    data = text.encode("utf-8", "surrogateescape")
    return {data.decode(page, "replace") for page in _CODE_PAGES}
