# The manual as a site: make docs. It loads nothing from the network, and works from a folder.
site_name: safeflow
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.indexes, navigation.footer, content.code.copy]

markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

# docs/hooks.py fills the empty sections.
nav:
  - Home: README.md
  - Tutorial:
      - tutorial/first-loop.md
      - tutorial/real-actuators.md
      - tutorial/first-mpc.md
      - tutorial/anytime-study.md
  - Guides:
      - concepts.md
      - plots.md
      - modes.md
      - analysis.md
      - drawing.md
      - writing-blocks.md
      - files.md
      - fmu.md
      - problems.md
      - flows.md
      - horizon.md
      - studies.md
      - migrating.md
      - limits.md
      - performance.md
      - architecture.md
  - Gallery: []
  - Course: []
  - Reference: []
