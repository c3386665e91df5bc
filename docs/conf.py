"""Sphinx's settings. The site loads nothing from the network, and works from a folder."""

project = html_title = "safeflow"
extensions = ["myst_parser", "sphinx-mathjax-offline"]
myst_enable_extensions = ["attrs_block", "dollarmath"]
myst_heading_anchors = 3

html_theme = "furo"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = html_use_index = False
html_show_search_summary = False  # the summaries need a server
