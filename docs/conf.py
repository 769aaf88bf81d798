"""Sphinx settings. Build with ``sphinx-build --fail-on-warning docs site``."""

from importlib import metadata

project = "napari-nlpca"
release = metadata.version(project)
copyright = "the napari-nlpca developers"

extensions = ["myst_parser"]
myst_heading_anchors = 4

html_theme = "furo"
html_title = project
html_show_sourcelink = False
