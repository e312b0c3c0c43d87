"""Sphinx settings. Build the site with ``python -m sphinx -W docs build/site``."""

import os
import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx.util import logging

import pandas_qba

DOCS = Path(__file__).parent

project = "pandas-qba"
release = pandas_qba.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "myst_nb",
    "sphinx_copybutton",
]
templates_path = ["_templates"]
nitpicky = True  # A link to an object that the reference lacks is a warning.
smartquotes = False  # Readers copy quoted values such as "auto" into their code.

# MyST-NB runs each page in a kernel and a folder of its own. Notebooks show their saved output.
os.environ["PYTHONSTARTUP"] = str(DOCS / "_kernel.py")
shutil.rmtree(DOCS / "notebooks", ignore_errors=True)
shutil.copytree(DOCS.parent / "notebooks", DOCS / "notebooks", ignore=shutil.ignore_patterns(".*"))
nb_execution_mode = "force"
nb_execution_excludepatterns = ["notebooks/*"]
nb_execution_in_temp = True
nb_execution_timeout = 300
nb_execution_show_tb = True
nb_output_stderr = "warn"
nb_merge_streams = True
nb_render_image_options = {"alt": "The figure drawn by the code above"}
myst_heading_anchors = 4
myst_enable_extensions = ["colon_fence"]

# The API reference.
default_role = "literal"  # Single backticks in docstrings mostly name arguments.
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": "BaseException",
}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = "pandas-qba"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_sidebars = {"**": ["all-pages"]}
html_context = {"default_mode": "auto"}
html_copy_source = False
html_show_copyright = False
html_theme_options = {
    "navbar_center": [],
    "primary_sidebar_end": [],
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 3,
}
copybutton_selector = "div:not(.output) > div.highlight pre"
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True


def link_within_site(app, docname, source):
    """Point the links between docs/ and notebooks/ at where the site has those pages."""
    source[0] = source[0].replace("](../notebooks/", "](notebooks/").replace("](../docs/", "](../")


def refuse_nan(app, doctree):
    """Fail an example that prints NaN, which a reader would take for a fault."""
    for node in doctree.findall(nodes.container):
        if "cell_output" in node["classes"] and re.search(r"\b(NaN|nan)\b|NA&gt;", node.astext()):
            logging.getLogger(__name__).warning("this example prints NaN", location=node)


def setup(app):
    """Register both."""
    app.connect("source-read", link_within_site)
    app.connect("doctree-read", refuse_nan)
