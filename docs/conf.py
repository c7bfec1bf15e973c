"""Build the site with: sphinx-build -W docs site."""

project, html_title, html_theme = "subunits", "subunits", "furo"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the notebooks keep their outputs, and the tests run them
default_role = "code"
html_show_copyright = False
autodoc_default_options = {"members": True, "undoc-members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
