"""Everything that the manual shows must run."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import safeflow as sf

ROOT = Path(__file__).resolve().parents[2]
FIGURES = runpy.run_path(str(ROOT / "docs" / "figures.py"))
PAGES = FIGURES["PAGES"]
MODULES = {module.name for module in pkgutil.walk_packages(sf.__path__, "safeflow.")} - {"safeflow.__main__"}


def read(path):
    return path.read_text(encoding="utf-8")


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), flags=re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page)], ids=lambda page: page.name)
def test_the_samples_of_a_page_run(page):
    FIGURES["run_samples"](page)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_an_example_runs_and_saves_a_figure(script, tmp_path):
    runpy.run_path(str(script), run_name="__main__")
    assert list(tmp_path.glob("*.png"))


def test_the_examples_in_docstrings_run():
    results = {name: doctest.testmod(importlib.import_module(name)) for name in MODULES}
    assert [name for name, result in results.items() if result.failed] == []
    assert sum(result.attempted for result in results.values()) > len(sf.blocks.__all__)


def test_the_first_example_is_an_anytime_study_on_one_screen():
    first = samples(ROOT / "README.md")[0]
    assert "anytime_study" in first and len(first.splitlines()) <= 24


@pytest.mark.parametrize("page", [*PAGES, ROOT / "course" / "README.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", re.sub(r"(?s)```.*?```|`.*?`", "", read(page))
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_up_to_date():
    written = {path: read(path) for path in (ROOT / "docs" / "reference").glob("*.md")}
    assert runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]() == written


def test_the_site_builds_with_no_warning_and_needs_no_network(tmp_path):
    assert runpy.run_path(str(ROOT / "docs" / "build_site.py"))["build"](tmp_path, run=False) == 0
    pages = [read(page) for page in tmp_path.rglob("*.html")]
    assert any("mathjax/tex-chtml.js" in page for page in pages)
    assert [
        found for page in pages for found in re.findall(r'<(?:script|link|img)[^>]*"(?:https?:)?//', page)
    ] == []
