"""A picture as a Matplotlib figure, and as a file. Neither pyplot nor the user's style takes part."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from ...runtime.errors import ArgumentError, LimitError
from ...runtime.files import as_path, replacing
from .fonts import families
from .picture import Mark, Picture

_INK, _FAINT, _RED = "#1a1a1a", "#505050", "#c62828"
# Fill, outline and line width, from the back of the picture to the front.
_STYLES = {
    "frame": ("none", "#808080", 0.8),
    "wire": ("none", _INK, 0.9),
    "block": ("white", _INK, 1.1),
    "circle": ("white", _INK, 1.1),
    "ink": ("none", _INK, 0.8),
    "arrow": (_INK, "none", 0.0),
    "dot": (_INK, "none", 0.0),
    "socket": ("white", _INK, 0.9),
    "missing": ("white", _RED, 1.2),
}
_RATE_TINTS = "#e1edf9", "#fdebd3", "#e0f2e0", "#f1e4f5", "#fbf7cf", "#fadfe0"
_BORDER = 8.0
_DPI, _LEAST_DPI, _MOST_PIXELS, _LONGEST_SIDE = 200, 60, 40e6, 32_000
# Without dates or version numbers, equal diagrams give equal files.
_METADATA: dict[str, dict[str, Any]] = {
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "png": {"Software": None},
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
}


@contextlib.contextmanager
def _own_style() -> Iterator[None]:
    fonts = {"svg.fonttype": "none", "svg.hashsalt": "safeflow", "pdf.fonttype": 42}
    with matplotlib.style.context(["default", fonts]), warnings.catch_warnings():
        # A character that no installed font has shows as a box, which says as much as the warning.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class Drawing(Figure):
    """A figure that a notebook shows although pyplot does not know it."""

    def _repr_svg_(self) -> str:
        return self._encoded("svg").decode()

    def _encoded(self, form: str) -> bytes:
        width, height = self.get_size_inches()
        dpi = int(min(_DPI, _LONGEST_SIDE / max(width, height), math.sqrt(_MOST_PIXELS / (width * height))))
        if form == "png" and dpi < _LEAST_DPI:
            raise LimitError(
                f"the drawing measures {width:.0f} by {height:.0f} inches, too large for a PNG. "
                f"Save it as .svg or .pdf, or group its blocks into subsystems."
            )
        with _own_style(), io.BytesIO() as stream:
            self.savefig(stream, format=form, dpi=dpi if form == "png" else 72, metadata=_METADATA[form])
            return stream.getvalue()


def render(picture: Picture, path: Any = None) -> Drawing:
    """The figure of a picture, written to `path` if there is one."""
    if path is None:
        return _figure(picture)
    file = as_path(path, "draw: path")
    form = file.suffix.lower().removeprefix(".")
    if form not in _METADATA:
        raise ArgumentError(
            f"cannot draw to {file}: end the name in .svg, .png or .pdf. For Graphviz, use to_dot()."
        )
    figure = _figure(picture)
    content = figure._encoded(form)
    with replacing(file) as stream:
        stream.write(content)
    return figure


def _outline(mark: Mark) -> Path:
    if mark.kind in ("circle", "dot", "socket", "missing"):
        left, top, right, bottom = mark.bounds()
        return Path.circle(((left + right) / 2, (top + bottom) / 2), (right - left) / 2)
    if mark.kind in ("wire", "ink"):
        return Path(mark.points)
    return Path([*mark.points, mark.points[0]], closed=True)


def _figure(picture: Picture) -> Drawing:
    left, top, right, bottom = picture.bounds()
    width, height = right - left + 2 * _BORDER, bottom - top + 2 * _BORDER
    rates = dict.fromkeys(mark.tag for mark in picture.marks if mark.kind == "block" and mark.tag)
    tints = {rate: _RATE_TINTS[number % len(_RATE_TINTS)] for number, rate in enumerate(rates)}
    with _own_style():
        figure = Drawing(figsize=(width / 72, height / 72))
        # On axes, a notebook's inline backend does not take the figure for an empty one.
        axes = figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[])
        axes.set_axis_off()
        shift = Affine2D().translate(_BORDER - left, -bottom - _BORDER).scale(1 / width, -1 / height)
        page = shift + axes.transAxes
        for kind, (fill, edge, weight) in _STYLES.items():
            outlines: dict[str, list[Path]] = {}
            for mark in picture.marks:
                if mark.kind == kind:
                    outlines.setdefault(tints.get(mark.tag, fill), []).append(_outline(mark))
            for colour, paths in outlines.items():
                patch = PathPatch(Path.make_compound_path(*paths), facecolor=colour, edgecolor=edge)
                patch.set(linewidth=weight, transform=page, clip_on=False, snap=False, capstyle="round")
                patch.set_linestyle((0, (5, 3)) if kind == "frame" else "-")
                axes.add_artist(patch)
        for label in picture.labels:
            axes.text(
                label.x,
                label.y + 0.33 * label.size,
                label.text,
                transform=page,
                family=[*families(label.text), "sans-serif"],
                size=label.size,
                color=_FAINT if label.faint else _INK,
                ha=("right", "center", "left")[label.side + 1],
                parse_math=False,
            )
    return figure
