"""The manual's site. `make docs` builds it with no network, and any warning is an error."""

import os
import sys
from pathlib import Path

from pygments.lexers.python import PythonLexer
from sphinx.application import Sphinx

from misspec import __version__

sys.path.append(str(Path(__file__).parent / "_extensions"))

project, release = "misspec", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml", "interface"]
exclude_patterns = ["_extensions"]

myst_enable_extensions = ["dollarmath", "deflist"]
smartquotes = False
myst_heading_anchors = 3

# A page with a notebook's header is run, each in an empty folder.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_execution_show_tb = True
nb_merge_streams = True
# Under a backend that the reader's shell had set, the pages would lose their pictures.
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
# As a plain list of definitions, an entry may name several attributes.
napoleon_custom_sections = ["Attributes"]
napoleon_use_rtype = False

html_theme, html_title = "furo", "misspec"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_extra_path = ["../config.schema.json"]


def setup(app: Sphinx) -> None:
    app.add_lexer("snakemake", PythonLexer)
