"""How `make docs` builds these pages as a site."""

project = "hjsampler"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme = "furo"
html_title = project
html_show_copyright = False
myst_heading_anchors = 4
default_role = "code"  # docstrings put code between single backticks, as Markdown does
autodoc_typehints = "none"  # most arguments take lists, arrays and tensors alike, and the docstrings say which shapes
napoleon_use_ivar = True
suppress_warnings = ["misc.highlighting_failure"]  # Pygments has no lexer for CSV
