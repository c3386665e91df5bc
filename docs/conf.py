"""Sphinx's settings. The site loads nothing from the network, and works from a folder."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "safeflow"
extensions = ["myst_parser"]
myst_enable_extensions = ["attrs_block", "dollarmath"]
myst_heading_anchors = 3

html_theme = "furo"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = html_use_index = False
html_math_renderer = "mathml"


def _typeset(translator: Any, node: Any) -> None:
    """Write TeX as MathML, which browsers draw with no script."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
