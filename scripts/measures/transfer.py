"""Fine-tuning, and sessions that share a core."""

import io
import resource
import subprocess
import sys
import time
import zipfile
from functools import cache
from typing import Any

import numpy as np
from lightning.pytorch import Callback
from PIL import Image
from scipy import signal

import subunits as su
from subunits import settings
from subunits.training.solvers.minibatches import steps_a_round

from measures.shared import ROOT, Lines, cortex, recording, test_score

RIGS: dict[str, dict[str, Any]] = {
    "the same": {},
    "units": {"gain": 40, "level": 128},
    "contrast": {"contrast": 0.5},
    "frame rate": {"dt": 0.02},
    "bins": {"upsample": 2},
    "frame": {"side": 12, "at": (8, 4)},
    "pixel size": {"side": 12, "zoom": 2},
    "colour": {"colour": True},
    "a trace": {"decay": 0},
    "calcium": {"decay": 0.3},
    "a covariate": {"running": True},
    "two cells": {"cells": 2},
    "another kind": {"sign": -1, "at": (4, 2)},
}


def _cell(seed: int, seconds: float, **rig: Any) -> su.Recording:
    """Two rectified subunits, side by side under white noise."""
    rng, dt, side = np.random.default_rng(seed), rig.get("dt", 0.01), rig.get("side", 6)
    x = rig.get("contrast", 1) * rng.normal(size=(round(seconds / dt), side, side))
    t, places = np.arange(0, 15, 0.5), (np.indices((side, side)) + 0.5) / rig.get("zoom", 1)
    course = t**3 * (np.exp(-t) - 0.06 * np.exp(-t / 2))
    course *= rig.get("sign", 1) / np.linalg.norm(course) / 2**0.5

    def subunit(centre: np.ndarray) -> np.ndarray:
        field = np.exp(-np.square(places - centre[:, None, None]).sum(0))
        seen = np.tensordot(x, field / np.linalg.norm(field)).repeat(round(dt / 0.005))
        return (signal.lfilter(course, 1, seen) - 0.3).clip(min=0)

    centres = np.add(rig.get("at", (2, 3)), np.arange(rig.get("cells", 1))[:, None])
    rates = [3 + 35 * (subunit(c - (0, 0.8)) + subunit(c + (0, 0.8))) ** 1.5 for c in centres]  # noqa: RUF005
    bins = len(x) * rig.get("upsample", 1)
    rate = np.stack(rates, 1).reshape(bins, -1, len(rates)).mean(1)
    given: dict[str, Any] = {"dt": dt, "upsample": rig.get("upsample", 1)}
    if rig.get("running"):
        given["covariates"] = np.sin(np.arange(bins) / 70)
        rate = rate * np.exp(0.7 * given["covariates"])[:, None]
    y = rng.poisson(rate * seconds / bins)
    if rig.get("colour"):
        x, given["channels"] = x[..., None] + 0.3 * rng.normal(size=(*x.shape, 3)), "last"
    if "decay" in rig:
        trace = signal.lfilter([1], [1, -np.exp(-dt / (rig["decay"] + 1e-9))], y, axis=0)
        given["response"] = 100 + 20 * (trace + 0.3 * rng.normal(size=y.shape))
    else:
        given["counts"] = y
    return su.Recording(rig.get("level", 0) + rig.get("gain", 1) * x, **given, simulated=True)


def _under(model: str, seed: int, seconds: float, **rig: Any) -> su.Recording:
    """A membrane needs bins of 5 ms."""
    fine = {"upsample": round(rig.get("dt", 0.01) / 0.005)} if model == "cbsm" else {}
    return _cell(seed, seconds, **rig | fine)


def every_rig() -> Lines:
    """A source from ten minutes; one minute of each new rig to fit, and five to test."""
    for name in (name for name in settings.options("model") if name != "auto"):
        source, leads = su.fit(name, _under(name, 2000, 600), effort="quick").model, {}
        for label, rig in RIGS.items():
            rec = _under(name, 2001, 360, **rig)
            edges = np.array([0, 48, 60, 360]) * rec.frames // 360
            rec = rec.under(su.Split(*(edges[None, n : n + 2] for n in range(3))))
            try:
                fresh = test_score(su.fit(name, rec, effort="quick", folds=1))
            except su.InputError:  # not every model takes a trace, or bins this coarse
                continue
            leads[label] = test_score(su.fit(source, rec, effort="quick", folds=1)) - fresh
            leads[label] /= abs(fresh)
        worst, ahead = min(leads, key=leads.get), sum(lead > 0 for lead in leads.values())
        told = (
            f"Beats a fresh fit in {ahead} of {len(leads)}; at worst {leads[worst]:+.1%}, {worst}"
        )
        yield f"`{name}`, to a minute from each of {len(RIGS)} rigs", told


def ribbon() -> Lines:
    source = su.fit("nim", su.read(recording("ribbon_binary"))).model
    weak = su.read(recording("ribbon_gaussian"))
    recs = {
        "Gaussian noise": weak,
        "the same, times 255": su.Recording(255 * weak.stimulus, weak.counts, dt=weak.dt),
        "ΔF/F": su.read(recording("ribbon_binary_dff")),
    }
    for name, rec in recs.items():
        tuned, fresh = (su.fit(start, rec, verdicts=False) for start in (source, "nim"))
        told = (
            f"{test_score(f):.3f}, correlation {f.metrics['test']['correlation']:.3f}"
            for f in (tuned, fresh)
        )
        yield f"A bipolar cell's `nim`, from binary noise to {name}", "; fresh ".join(told)


@cache
def _v4() -> dict[str, su.Recording]:
    recs = {"190923": su.read(recording("cowley2023"), images=True, channels="last")}
    for path in sorted(recording("").with_name("cowley_sessions").glob("images_*.zip")):
        name = path.stem.removeprefix("images_")
        with zipfile.ZipFile(path) as archive:
            files = sorted(own for own in archive.namelist() if own.endswith(".jpg"))
            x = np.stack(
                [Image.open(io.BytesIO(archive.read(own))).convert("RGB") for own in files]
            )
        y = np.load(path.with_name(f"responses_{name}.npy")).T
        recs[name] = su.Recording(x, response=y, images=True, channels="last")
    return recs


def v4_sessions() -> Lines:
    metrics = su.fit("network", _v4(), test={"190923": 0.5}).metrics
    found = metrics["sessions"]["190923"]["test"]["correlation"]
    yield (
        "The V4 cells, with three more sessions",
        f"Correlation {found:.3f}; {metrics['fit_seconds']:.0f} s",
    )


def v4_core() -> Lines:
    first, *others = _v4().values()
    core = su.fit("network", others, verdicts=False).model
    few = first.under(su.Split(*np.array([[[0, 164]], [[164, 200]], [[600, 1200]]])))
    for what, start in (("on a core from those three", core), ("alone", "network")):
        found = su.fit(start, few, verdicts=False).metrics["test"]["correlation"]
        yield f"Their first 200 pictures, {what}", f"Correlation {found:.3f}"


def cortex_sessions() -> Lines:
    """Twelve cells, each a session with its own 6 training sounds, and 5 repeats of them."""
    rec, rng, recs = cortex(), np.random.default_rng(0), {}
    for cell in range(5, 119, 10):
        sounds = [*np.sort(rng.permutation(14)[:6]), *range(14, 20)]
        frames = np.concatenate([np.arange(*span) for span in rec.trials[sounds]])
        shown = {"dt": rec.dt, "trial_starts": 999 * np.arange(12), "frequencies": rec.frequencies}
        recs[str(cell)] = su.Recording(
            rec.stimulus[frames], rec.counts[:5, frames, cell, None], **shown
        )
    for share in (True, False):
        fit = su.fit(
            "network", recs, val=[6, 7, 8], test=[9, 10, 11], share=share, members=1, verdicts=False
        )
        score, seconds = fit.metrics["test"]["cc_norm"], fit.metrics["fit_seconds"]
        yield (
            f"Twelve auditory sessions of one cell, `share={share}`",
            f"CCnorm {score:.3f}; {seconds:.0f} s",
        )


class _Steps(Callback):
    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_train_batch_start(self, *_: Any) -> None:
        self.began = time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        self.seconds.append(
            (time.perf_counter() - self.began) / steps_a_round(module.solver.minibatches.subsets)
        )


def steps_of(count: int) -> None:
    recs = [su.datasets.auditory_population(500, cells=4, repeats=1, seed=n) for n in range(count)]
    form = {"convolutional": True, "adaptation": 0, "membranes": False, "window": 0.1}
    su.fit("network", recs, effort="quick", steps=20, callbacks=(steps := _Steps()), **form)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{1000 * np.median(steps.seconds):.0f} ms a step, with validation; {peak:.2f} GB")


def many_sessions() -> Lines:
    for count in (4, 40):  # each in a process of its own, for its peak
        code = f"from measures import transfer; transfer.steps_of({count})"
        told = subprocess.check_output(
            [sys.executable, "-c", code], cwd=ROOT / "scripts", text=True
        )
        yield f"{count} simulated sessions", told.strip()


ROWS = (every_rig, ribbon, v4_sessions, v4_core, cortex_sessions, many_sessions)
