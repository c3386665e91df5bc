import os

import pytest

import safeflow as sf
from safeflow.runtime import files

TEXT = "Kühler = 1\nb = 2\n"


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, failure):
    path = tmp_path / "kept.txt"
    path.write_bytes(b"old")
    with pytest.raises((sf.FileError, KeyboardInterrupt)), files.replacing(path) as stream:
        stream.write(b"half")
        raise failure
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and modes")
def test_a_write_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.write_bytes(b"old")
    real.chmod(0o600)
    link.symlink_to(real)
    with files.replacing(link) as stream:
        stream.write(b"new")
    assert link.is_symlink()
    assert (real.read_bytes(), real.stat().st_mode & 0o777) == (b"new", 0o600)


@pytest.mark.parametrize(("name", "cause"), [("absent/a.csv", "no folder"), (".", "is a folder")])
def test_a_place_that_cannot_be_written_is_named(tmp_path, name, cause):
    with pytest.raises(sf.FileError, match=cause), files.replacing(tmp_path / name):
        pass


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "a.txt"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert files.read_text(path, max_bytes=1000) == TEXT


def test_a_code_page_is_not_guessed(tmp_path):
    path = tmp_path / "a.txt"
    path.write_bytes(TEXT.encode("cp1252"))
    text = files.read_text(path, max_bytes=1000)
    assert files.is_undecoded(text)
    assert files.legible(text) == TEXT.replace("ü", "?")
    assert TEXT in files.spellings(text)
    assert files.read_text(path, max_bytes=1000, encoding="cp1252") == TEXT


def test_missing_binary_and_oversized_files_are_refused(tmp_path):
    (tmp_path / "model.toml").write_bytes(bytes(range(256)))
    with pytest.raises(sf.FileError, match="Did you mean 'model.toml'"):
        files.read_text(tmp_path / "modle.toml", max_bytes=1000)
    with pytest.raises(sf.FileError, match="not a text file"):
        files.read_text(tmp_path / "model.toml", max_bytes=1000)
    with pytest.raises(sf.LimitError, match="max_bytes"):
        files.read_text(tmp_path / "model.toml", max_bytes=100)
