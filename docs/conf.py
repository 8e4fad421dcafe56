"""Sphinx settings."""

import doctest
from pathlib import Path

import guardstats

project = "guardstats"
author = "The guardstats developers"
copyright = "2026, the guardstats developers"
release = guardstats.__version__

# matplotlib draws the equations, so that reading them needs no network.
extensions = [
    "matplotlib.sphinxext.mathmpl",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "numpydoc",
]
mathmpl_fontsize = 13.0
mathmpl_srcset = ["2x"]
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
html_theme = "alabaster"
html_theme_options = {"page_width": "1250px", "body_max_width": "none", "font_size": "16px"}

doctest_global_setup = f"""
_docs = {str(Path(__file__).parent)!r}
import os, tempfile
import matplotlib, pandas
matplotlib.use("agg")
pandas.set_option("display.width", 100, "display.max_columns", 20)
_home, _scratch = os.getcwd(), tempfile.TemporaryDirectory()
os.chdir(_scratch.name)
"""
doctest_default_flags = doctest.NORMALIZE_WHITESPACE
doctest_global_cleanup = "os.chdir(_home); _scratch.cleanup()"
