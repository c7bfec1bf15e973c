"""What the five reproductions share. Each writes NAME.png into the current folder.

With --small, a script takes short simulations and few steps. That only shows that it runs.
"""

import sys
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import subunits as su

from measures.shared import test_score


def sized(full: Any, small: Any) -> Any:
    return small if "--small" in sys.argv else full


def fit(model: str, rec: su.Recording, **settings: Any) -> su.Fit:
    brief = {"effort": "quick", "steps": 8, "folds": 1}
    return su.fit(model, rec, **{"resamples": 0, "verdicts": False} | settings | sized({}, brief))


def sheet(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure((3.4 * columns, 2.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def scores(title: str, fits: dict[str, su.Fit], ax: Any) -> None:
    print(
        f"{title}:", ", ".join(f"{n} {test_score(fit):.3f}" for n, fit in fits.items()), flush=True
    )
    rows = [{"model": name, **fit.metrics["test"]} for name, fit in fits.items()]
    su.plots.ranking(rows, ax).set_title(title)


def cosines(rec: Any, filters: np.ndarray) -> np.ndarray:
    """Of each true filter with its partner, whatever the sign."""
    return su.analysis.match_filters(rec.truth.filters, filters, signed=False)[1].round(3)
