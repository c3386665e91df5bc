"""Draw the figures in docs/images again, by running the samples that save them: python docs/figures.py"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]


def run_samples(page: Path) -> None:
    """Run the Python samples of a page in order, as one script."""
    namespace = {"__name__": "__main__"}
    for sample in re.findall(
        r"^```python\n(.*?)^```", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE
    ):
        exec(compile(sample, str(page), "exec"), namespace)


def redraw(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    names = [name for name in re.findall(r"images/([\w.-]+)\)", text) if f'"{name}"' in text]
    if names:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_samples(page)
            plt.close("all")
            for name in names:
                shutil.copy(name, DOCS / "images")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        redraw(page)
