"""Build the manual as a site in site/, with Sphinx: make docs

The Markdown is written to be read in the repository. This script copies it, mends its links, and adds
the pages that come from running the examples and the notebooks.
With --quick those are not run, and have no figures.
"""

import argparse
import ast
import base64
import os
import posixpath
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient
from sphinx.cmd.build import build_main
from traitlets.config import Config

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
LESSONS = sorted((ROOT / "course").glob("*.ipynb"))
SOLUTIONS = sorted((ROOT / "course" / "solutions").glob("*.ipynb"))

MENU = {
    "Tutorial": "tutorial/first-loop tutorial/real-actuators tutorial/first-mpc tutorial/anytime-study",
    "Simulating": "concepts plots drawing time events modes sliding stepping writing-blocks migrating",
    "Analysing": "analysis margins sweeps",
    "Files and other tools": "files command-line data fmu file-formats",
    "Predictive control": "horizon receding-horizon offset-free anytime-mpc nonlinear-mpc games studies",
    "Optimisation": "problems derivatives flows flow-blocks flow-theory",
    "Learning by example": "examples/index course/index",
    "Looking things up": "reference/index glossary limits performance architecture",
}

Contents = dict[str, str | bytes]
"""Files of the site, by their paths."""


def _place(source: Path) -> str:
    """Where a file or folder of the repository lies on the site."""
    path = source.relative_to(ROOT).as_posix().removeprefix("docs/")
    return re.sub(r"\.(py|ipynb)$", ".md", "examples/README.md" if path == "examples" else path).replace(
        "README.md", "index.md"
    )


def _relinked(text: str, source: Path) -> str:
    """Markdown whose links, written for the repository, lead to the same things on the site."""

    def moved(match: re.Match[str]) -> str:
        target = Path(os.path.normpath(source.parent / match[1]))
        return "](" + posixpath.relpath(_place(target), posixpath.dirname(_place(source)) or ".")

    parts = re.split(r"(```.*?```)", text, flags=re.DOTALL)
    parts[::2] = [re.sub(r"\]\((?!https?:)([^)#\s]+)", moved, part) for part in parts[::2]]
    return "".join(parts)


def _title(name: str) -> str:
    words = name.replace("_", " ").capitalize()
    return re.sub(r"(?i)\b(lq|lqg|mpc|dc|pid)\b", lambda match: match[0].upper(), words)


def _summary(script: Path) -> str:
    return ast.get_docstring(ast.parse(script.read_text(encoding="utf-8"))) or ""


def _example(script: Path, run: bool) -> Contents:
    """The page of an example, and the figures that it saves."""
    figures, printed = {}, ""
    if run:
        with tempfile.TemporaryDirectory() as folder:
            quiet = os.environ | {"MPLBACKEND": "Agg"}
            printed = subprocess.check_output(
                [sys.executable, script], cwd=folder, env=quiet, encoding="utf-8"
            )
            saved = [file for file in sorted(Path(folder).iterdir()) if file.suffix in (".png", ".svg")]
            figures = {f"{script.stem}/{file.name}": file.read_bytes() for file in saved}
    code = script.read_text(encoding="utf-8").split('"""\n', 1)[1].strip()
    parts = [f"# {_title(script.stem)}", _summary(script), *(f"![{name}]({name})" for name in figures)]
    parts += [f"{{.output}}\n```text\n{printed.rstrip()}\n```"] if printed else []
    parts += [f"This is `examples/{script.name}`.", f"```python\n{code}\n```"]
    return {_place(script): "\n\n".join(parts), **{f"examples/{n}": data for n, data in figures.items()}}


def _gallery(files: Contents) -> str:
    cards = []
    for script in EXAMPLES:
        figures = sorted((name for name in files if name.startswith(f"examples/{script.stem}/")), key=_rank)
        picture = "".join(f"[![]({n.removeprefix('examples/')})]({script.stem}.md)" for n in figures[:1])
        first_line = _summary(script).partition("\n")[0]
        cards.append(f"- **[{_title(script.stem)}]({script.stem}.md)**\n\n  {first_line}\n\n  {picture}")
    introduction = "Each is a short script in `examples/`, which saves its figures in the current folder."
    return "\n\n".join(["# Gallery", introduction, "{.gallery}\n" + "\n\n".join(cards)])


def _rank(figure: str) -> tuple[bool, int]:
    """A plot of signals makes a better thumbnail than a drawing of the diagram does."""
    return not figure.endswith(".png") or "diagram" in figure, len(figure)


def _shown(outputs: list[Any], widgets: dict[str, Any]) -> list[Any]:
    """The outputs of a cell, with each widget replaced by the figure that it shows at first."""

    def inside(model: str) -> list[Any]:
        widget = widgets[model.removeprefix("IPY_MODEL_")]
        state = widget["state"]
        if widget["model_name"] == "ImageModel":
            return [{"data": {"image/png": widget["buffers"][-1]["data"]}}]
        return [*state.get("outputs", ()), *(o for child in state.get("children", ()) for o in inside(child))]

    views = [output.get("data", {}).get("application/vnd.jupyter.widget-view+json") for output in outputs]
    return [
        o
        for one, view in zip(outputs, views, strict=True)
        for o in (inside(view["model_id"]) if view else [one])
    ]


def _notebook(path: Path, run: bool) -> Contents:
    """The page of a notebook with its outputs, and its figures."""
    notebook = nbformat.read(path, as_version=4)
    if run:
        with tempfile.TemporaryDirectory() as folder:
            # The kernel warns about talking over TCP, so use local sockets where there are any.
            local = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
            config = Config(KernelManager=local)
            NotebookClient(notebook, config=config, resources={"metadata": {"path": path.parent}}).execute()
    stored = notebook.metadata.get("widgets", {}).get("application/vnd.jupyter.widget-state+json", {})
    place, parts, files = _place(path), [], Contents()
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            parts.append(_relinked(cell.source, path))
            continue
        parts.append(f"```python\n{cell.source}\n```")
        for output in _shown(cell.outputs, stored.get("state", {})):
            data = output.get("data", {})
            if picture := data.get("image/svg+xml") or data.get("image/png"):
                is_svg = "image/svg+xml" in data
                name = f"{path.stem}/{len(files)}.{'svg' if is_svg else 'png'}"
                files[f"{posixpath.dirname(place)}/{name}"] = picture if is_svg else base64.b64decode(picture)
                parts.append(f"![The output of the code above]({name})")
            elif "text/html" in data:
                parts.append(f"```{{raw}} html\n{data['text/html']}\n```")
            elif output.get("name") != "stderr" and (text := output.get("text") or data.get("text/plain")):
                parts.append(f"{{.output}}\n```text\n{text.rstrip()}\n```")
    return {place: "\n\n".join(parts), **files}


def _menu(pages: list[str], caption: str = "") -> str:
    """A section of the side bar, to append to the page that leads to it."""
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["\n\n```{toctree}", *options, "", *(f"/{page}" for page in pages), "```\n"])


def contents(run: bool) -> Contents:
    """All that Sphinx builds the site from."""
    written = [ROOT / "README.md", ROOT / "course" / "README.md", *DOCS.rglob("*.md")]
    pages = {_place(source): _relinked(source.read_text(encoding="utf-8"), source) for source in written}
    files: Contents = {_place(image): image.read_bytes() for image in (DOCS / "images").iterdir()}
    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(_example, script, run) for script in EXAMPLES]
        for job in jobs + [pool.submit(_notebook, notebook, run) for notebook in LESSONS + SOLUTIONS]:
            files |= job.result()
    for lesson, solutions in zip(LESSONS, SOLUTIONS, strict=True):
        pages[_place(lesson)] = str(files[_place(lesson)]) + _menu([_place(solutions)])
    reference = re.findall(r"^\| \[.*?\]\((.*?)\)", pages["reference/index.md"], flags=re.MULTILINE)
    pages["reference/index.md"] += _menu([f"reference/{page}" for page in reference])
    pages["examples/index.md"] = _gallery(files) + _menu([*map(_place, EXAMPLES)])
    pages["course/index.md"] += _menu([*map(_place, LESSONS)])
    pages["index.md"] += "".join(_menu(names.split(), caption) for caption, names in MENU.items())
    return files | pages


def build(site: Path, run: bool) -> int:
    """Returns the exit status, which is not 0 if there is any warning, such as for a broken link."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source")
        for name, content in contents(run).items():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_bytes(content.encode() if isinstance(content, str) else content)
        options = ["--quiet", "--fail-on-warning", "--conf-dir", str(DOCS), "-d", f"{folder}/doctrees"]
        return build_main([*options, str(source), str(site)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    os.environ.pop("MPLBACKEND", None)  # so that the notebooks draw inline
    shutil.rmtree(ROOT / "site", ignore_errors=True)
    sys.exit(build(ROOT / "site", run=not quick))
