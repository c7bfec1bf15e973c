"""Redraw the README's picture: python scripts/draw_readme.py."""

from pathlib import Path

import subunits as su
from subunits.report import figures

rec = su.datasets.rust2005()
sizes = {"excitatory": 5, "suppressive": 1}
model = su.fit("nim", rec, **sizes, history=0, window=0.12, resamples=0, verdicts=False).model
figures.filters(model, rec).savefig(Path(__file__).parents[1] / "docs" / "subunits.png")
