"""MkDocs hooks: the pages that are made when the site is built, and equations that need no network.

The home page is the README. The gallery and the course come from running the examples and the notebooks.
With SAFEFLOW_DOCS_RUN=0 they are not run, and their pages have no figures: a quick way to check the rest.
"""

import ast
import base64
import html
import os
import posixpath
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
RUN = os.environ.get("SAFEFLOW_DOCS_RUN") != "0"
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
LESSONS = sorted((ROOT / "course").glob("*.ipynb"))
SOLUTIONS = sorted((ROOT / "course" / "solutions").glob("*.ipynb"))

Contents = dict[str, str | bytes]
"""Files of the site, by their paths."""


def _place(source: Path) -> str:
    """Where a file or folder of the repository lies on the site."""
    path = source.relative_to(ROOT).as_posix().removeprefix("docs/")
    return re.sub(r"\.(py|ipynb)$", ".md", "examples/README.md" if path == "examples" else path)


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


def _example(script: Path) -> Contents:
    """The page of an example, and the figures that it saves."""
    figures, printed = {}, ""
    if RUN:
        with tempfile.TemporaryDirectory() as folder:
            quiet = os.environ | {"MPLBACKEND": "Agg"}
            run = [sys.executable, script]
            printed = subprocess.check_output(run, cwd=folder, env=quiet, encoding="utf-8")
            saved = [file for file in sorted(Path(folder).iterdir()) if file.suffix in (".png", ".svg")]
            figures = {f"{script.stem}/{file.name}": file.read_bytes() for file in saved}
    code = script.read_text(encoding="utf-8").split('"""\n', 1)[1].strip()
    parts = [f"# {_title(script.stem)}", _summary(script), *(f"![{name}]({name})" for name in figures)]
    parts += [f"```text\n{printed.rstrip()}\n```"] if printed else []
    parts += [f"This is `examples/{script.name}`.", f"```python\n{code}\n```"]
    return {_place(script): "\n\n".join(parts), **{f"examples/{n}": data for n, data in figures.items()}}


def _gallery(files: Contents) -> str:
    cards = []
    for script in EXAMPLES:
        figures = sorted((name for name in files if name.startswith(f"examples/{script.stem}/")), key=_rank)
        picture = "".join(f"[![]({n.removeprefix('examples/')})]({script.stem}.md)" for n in figures[:1])
        first_line = _summary(script).partition("\n")[0]
        cards.append(f"- **[{_title(script.stem)}]({script.stem}.md)**\n\n    {first_line}\n\n    {picture}")
    introduction = "Each is a short script in `examples/`, which saves its figures in the current folder."
    return "\n\n".join(["# Gallery", introduction, '<div class="grid cards" markdown>', *cards, "</div>"])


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


def _notebook(path: Path) -> Contents:
    """The page of a notebook with its outputs, and its figures."""
    notebook = nbformat.read(path, as_version=4)
    if RUN:
        NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()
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
                parts.append(f"<div>{data['text/html']}</div>")
            elif text := output.get("text") or data.get("text/plain"):
                parts.append(f'<pre class="output">{html.escape(text.rstrip())}</pre>')
    return {place: "\n\n".join(parts), **files}


def on_config(config: Any) -> None:
    """Fill the sections of the menu that mkdocs.yml leaves empty."""
    reference = re.findall(
        r"^\| \[.*?\]\((.*?)\)", (ROOT / "docs/reference/README.md").read_text("utf-8"), re.M
    )
    sections = {
        "Gallery": ["examples/README.md", *map(_place, EXAMPLES)],
        "Course": ["course/README.md", *map(_place, LESSONS), {"Solutions": [*map(_place, SOLUTIONS)]}],
        "Reference": [f"reference/{file}" for file in ["README.md", *reference]],
    }
    for item in config.nav:
        item.update({title: sections[title] for title in item if title in sections})


def on_files(files: Files, config: Any) -> None:
    made = Contents()
    for source in (ROOT / "README.md", ROOT / "course" / "README.md"):
        made[_place(source)] = _relinked(source.read_text(encoding="utf-8"), source)
    with ThreadPoolExecutor(2) as pool:
        for contents in [*pool.map(_example, EXAMPLES), *pool.map(_notebook, LESSONS + SOLUTIONS)]:
            made |= contents
    made["examples/README.md"] = _gallery(made)
    for path, content in made.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    return markdown if page.file.generated_by else _relinked(markdown, Path(page.file.abs_src_path))


def on_page_content(content: str, **_: Any) -> str:
    """Turn TeX into MathML, which browsers draw by themselves."""

    def typeset(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(
        r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.DOTALL
    )
