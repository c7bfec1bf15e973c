"""Redraw the README's picture: python scripts/draw_readme.py."""

from pathlib import Path

import subunits as su
from subunits.report import figures

rec = su.datasets.v1()
model = su.fit("nim", rec, excitatory=6, suppressive=0, history=0, effort="quick").model
figures.filters(model, rec).savefig(Path(__file__).parents[1] / "docs" / "subunits.png")
