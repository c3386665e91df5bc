"""The folders, and the list of them that the wheel is built from."""

import tomllib
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]


def modules_by_package():
    return Counter(
        ".".join([package, *file.parent.relative_to(ROOT / folder).parts])
        for package, folder in SETUP["package-dir"].items()
        for file in (ROOT / folder).rglob("*.py")
    )


def test_every_folder_of_source_is_listed_as_a_package():
    assert sorted(modules_by_package()) == sorted(SETUP["packages"])


def test_no_folder_has_more_than_twenty_modules():
    assert {package: count for package, count in modules_by_package().items() if count > 20} == {}
