"""The manual's pictures. They are written beside its pages, and give no line of a table."""

import ast
import contextlib
import re
import tempfile
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure

import subunits as su
from subunits.report import figures
from subunits.report.fitted import Fitted

from measures.shared import ROOT, Lines

_DOCS = ROOT / "docs"
_BARE = {"history": 0, "resamples": 0, "verdicts": False}


def _panel() -> Any:
    return Figure((6, 2), layout="constrained").subplots()


def _subunits(model: Any, rec: su.Recording) -> Figure:
    """A family's own filters and fitted nonlinearities, of which these quick fits claim nothing."""
    panels = figures.filters(Fitted(model), rec)
    rows = -(-len(panels) // 4)
    columns = -(-len(panels) // rows)
    with figures.lettering(10) as finish:
        figure = Figure((2.9 * columns, 2.2 * rows), layout="constrained")
        for n, panel in enumerate(panels):
            panel.on(figure.add_subplot(rows, columns, n + 1))
        return finish(figure)


def model_pictures() -> Lines:
    v1, flicker = su.datasets.v1(400), su.datasets.on_off()
    one, six = ({"excitatory": count, "suppressive": 0} for count in (1, 6))
    fits = {
        "glm": (v1, {}),
        "gqm": (flicker, {"excitatory": 2, "suppressive": 0}),
        "nim": (v1, six),
        "gnm": (su.datasets.lgn(120, repeats=2), {"excitation": "linear", "suppressive": 1}),
        "clustering": (su.datasets.five_subunits(), {"subunits": 5}),
        "conv": (v1, one | {"linear": False}),
        "stc": (flicker, {}),
        "energy": (su.datasets.complex_cell(size=12), {"rank": 2}),
    }
    drawn = {}
    for name, (rec, keys) in fits.items():
        drawn[name] = _subunits(su.fit(name, rec, effort="quick", **_BARE | keys).model, rec)
    rec, keys = su.datasets.parasol_conductance(120), {"window": 0.15, "history": 0.03}
    keys |= {"excitatory": 1, "suppressive": 1, "output": "exp", "effort": "quick"}
    drawn["cbsm"] = su.plots.conductances(
        su.fit("cbsm", rec, **_BARE | keys).model, rec, 1, _panel()
    ).figure
    rec = su.datasets.auditory_population(cells=6)
    fit = su.fit("network", rec, effort="quick")
    drawn["network"] = su.plots.prediction(
        fit.model, figures.held_out(rec, fit.metrics), seconds=2, ax=_panel()
    ).figure
    for name, figure in drawn.items():
        figure.savefig(_DOCS / "models" / f"{name}.png", dpi=80, bbox_inches="tight")
    yield from ()


def readme_picture() -> Lines:
    (folder := _DOCS / "pictures").mkdir(exist_ok=True)
    su.fit("nim", su.datasets.butts2011()).figure(width=183).savefig(folder / "lgn.png", dpi=150)
    yield from ()


def page_pictures() -> Lines:
    """Run each page's first example, and save the plot that its last line gives."""
    for page in sorted(_DOCS.glob("*.md")):
        text, picture = page.read_text("utf-8"), _DOCS / "pictures" / f"{page.stem}.png"
        if f"(pictures/{picture.name})" not in text:
            continue
        example, names = ast.parse(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0]), {}
        last = ast.unparse(example.body.pop())
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec(ast.unparse(example), names)
            drawn = eval(last, names)
        figure = drawn.figure if drawn is not None else pyplot.gcf()
        if figure.get_size_inches().tolist() == pyplot.rcParams["figure.figsize"]:
            figure.set_size_inches(6, 3)
        figure.savefig(picture, dpi=110)
        pyplot.close("all")
    yield from ()


ROWS = (model_pictures, readme_picture, page_pictures)
