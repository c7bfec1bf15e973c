"""Add new kinds of saved model to tests/promises. Nothing is replaced."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import subunits as su
from subunits.io.records import FORMAT_VERSION
from subunits.io.storage import save_model

PROMISES = Path(__file__).parents[1] / "tests" / "promises"
sys.path.append(str(PROMISES))
import surface  # noqa: E402

warnings.simplefilter("ignore", su.SubunitsWarning)  # the recordings are short on purpose
flicker, lgn = su.datasets.on_off(200), su.datasets.lgn(40, repeats=2)
five, kernel = su.datasets.five_subunits(200), su.datasets.random_kernel(200, size=6)
pair = su.Recording(
    flicker.stimulus,
    np.hstack([flicker.counts, np.roll(flicker.counts, 1, 0)]),
    dt=flicker.dt,
    covariates=np.sin(np.arange(flicker.bins) / 50),
)
ONE_EACH = {"excitatory": 1, "suppressive": 1}
KINDS = {
    "ln": ("ln", five, {"filters": "centre_surround", "output": "softplus"}),
    "glm": ("glm", pair, {"history": 0.2, "coupling": 0.2, "output": "exp"}),
    "gqm": ("gqm", flicker, {**ONE_EACH, "output": "saturating"}),
    "nim": ("nim", flicker, {"excitatory": 2, "suppressive": 0, "upstream": "monotone"}),
    "nim_linear": ("nim", flicker, {**ONE_EACH, "upstream": "linear", "history": 0}),
    "nim_squared": ("nim", flicker, {**ONE_EACH, "upstream": "squared", "history": 0}),
    "widening": ("ln", lgn, {"basis": "widening"}),
    "gnm": ("gnm", lgn, {**ONE_EACH, "divisive": 1, "basis": "sine", "upstream": "rectified"}),
    "cbsm": ("cbsm", lgn, {**ONE_EACH, "output": "exp", "start": "delayed"}),
    "clustering": ("clustering", su.datasets.neighbours(200), {"subunits": 8, "cell_scales": True}),
    "conv": (
        "conv",
        five,
        {**ONE_EACH, "divisive": 1, "upstream": "tents", "position_scales": True},
    ),
    "network": (
        "network",
        pair,
        {"subunits": 2, "members": 2, "adaptation": 0.5, "membranes": True},
    ),
    "network_conv": ("network", five, {"subunits": 2, "convolutional": True, "adaptation": 0}),
    "network_local": (
        "network",
        su.datasets.retina(300, cells=6, height=56, width=48),
        {"subunits": 1, "steps": 10},
    ),
    "network_deep": (
        "network",
        su.datasets.colour_pictures(100, cells=1),
        {"deep": True, "subunits": 2, "steps": 10},
    ),
    "network_stack": (
        "network",
        su.datasets.colour_pictures(100, cells=1),
        {"depth": 3, "subunits": 2, "steps": 10, "readout": "field"},
    ),
    "behaviour": (
        "ln",
        pair.cell(0),
        {"modulation": "curves", "covariate_window": 0.2, "drift": True},
    ),
    "calcium": ("gqm", su.datasets.calcium(100), {**ONE_EACH, "indicator": True}),
    "voltage": ("cbsm", su.datasets.voltage(10), ONE_EACH),
    "negative_binomial": ("ln", flicker, {"likelihood": "negative_binomial"}),
    "gamma": (
        "ln",
        su.datasets.colour_pictures(100, cells=1),
        {"likelihood": "gamma", "crop": "none", "shrink": 4},
    ),
    "stc": ("stc", flicker, {}),
    "mid": ("mid", flicker, {"dimensions": 2}),
    "energy": ("energy", kernel, {"form": "full", "linear": True}),
    "energy_ratio": ("energy", su.datasets.ratio_cell(200), {"form": "ratio", "rank": 2}),
}


def record(model: su.layers.Layer, file: Path) -> None:
    save_model(model, file)
    predicted = json.dumps(surface.predictions(model).round(5).tolist())
    file.with_suffix(".json").write_text(predicted + "\n", "utf-8")


folder = PROMISES / f"format{FORMAT_VERSION}"
for kind, (name, rec, settings) in KINDS.items():
    if not (file := folder / f"{kind}.safetensors").exists():
        record(su.fit(name, rec, effort="quick", folds=1, **settings).model, file)
if not (file := folder / "mixed.safetensors").exists():
    own = su.fit("ln", pair.cell(1), effort="quick").model
    record(su.models.MixedCells(su.load(folder / "network.safetensors"), [own], [1]), file)
if not (file := folder / "resampled.safetensors").exists():
    wide = su.Recording(five.stimulus[:, :7].repeat(2, 2), five.counts, dt=five.dt)
    record(su.fit(su.load(folder / "conv.safetensors"), wide, tune="output", folds=1).model, file)
if not (file := folder / "retimed.safetensors").exists():
    faster = su.Recording(flicker.stimulus, flicker.counts, dt=0.7 * flicker.dt)
    record(su.fit(su.load(folder / "nim.safetensors"), faster, tune="output", folds=1).model, file)
if not (file := folder / "features.safetensors").exists():
    own = su.fit("network", flicker, core=su.layers.Squared(), effort="quick", steps=10, folds=1)
    record(own.model, file)
if not (file := folder / "sessions.safetensors").exists():
    record(su.fit("network", [flicker, pair], subunits=2, effort="quick", steps=10).model, file)
if not (folder / "run").exists():
    su.fit("ln", flicker, effort="quick", resamples=2).save(folder / "run")
    (folder / "run" / "report.html").unlink()
