"""Build the site with: sphinx-build -W docs site."""

import re
from pathlib import Path
from typing import Any

project, html_title, html_theme = "subunits", "subunits", "furo"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the notebooks keep their outputs, and the tests run them
default_role = "code"
html_show_copyright = False
autodoc_default_options = {"members": True, "undoc-members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
napoleon_use_ivar = True


def _keep_stars(*arguments: Any) -> None:
    """In a shape such as (frames, *space), the star starts no emphasis."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"(?<=[ (])\*(?=[a-z])", r"\\*", line) for line in lines]


def _copy_pages(app: Any) -> None:
    """Sphinx reads one folder, and the notebooks and the changelog lie beside it."""
    docs = Path(app.srcdir)
    (docs / "notebooks").mkdir(exist_ok=True)
    for page in [*docs.parent.glob("notebooks/*.ipynb"), docs.parent / "CHANGELOG.md"]:
        text = re.sub(r"\]\((\.\./)?docs/", r"](\1", page.read_text("utf-8"))
        (docs / page.relative_to(docs.parent)).write_text(text, "utf-8")


def setup(app: Any) -> None:
    _copy_pages(app)
    app.connect("autodoc-process-docstring", _keep_stars)
