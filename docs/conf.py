"""Sphinx's settings for `make docs`. The site needs no network, to build or to read."""

from pygments.lexers import BashLexer

import torchhydro

project = "torchhydro"
author = copyright = "The torchhydro developers"
release = torchhydro.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
# The notebooks are stored with their outputs, and the tests run them.
nb_execution_mode = "off"
nb_merge_streams = True
exclude_patterns = ["**/.ipynb_checkpoints", "**/runs"]

default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"torchhydro {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]


def setup(app):
    app.add_lexer("crontab", BashLexer)
