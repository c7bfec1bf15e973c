"""Figures for fine-tuning in docs/results.md: python scripts/measure_transfer.py [row ...]."""

import io
import resource
import subprocess
import sys
import time
import warnings
import zipfile
from functools import cache
from typing import Any

import numpy as np
from lightning.pytorch import Callback
from measuring import cortex, recording, run, test_score, train
from PIL import Image
from scipy import signal

import subunits as su
from subunits import settings
from subunits.training.solvers.minibatches import steps_a_round

warnings.simplefilter("ignore", su.SubunitsWarning)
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


def every_rig() -> None:
    """A source from ten minutes; one minute of each new rig to fit, and five to test."""
    for name in (name for name in settings.options("model") if name != "auto"):
        source, told = su.fit(name, _cell(1000, 600), effort="quick").model, []
        for label, rig in RIGS.items():
            rec = _cell(1001, 360, **rig)
            edges = np.array([0, 48, 60, 360]) * rec.frames // 360
            rec = rec.under(su.Split(*(edges[None, n : n + 2] for n in range(3))))
            tuned = test_score(su.fit(source, rec, effort="quick", folds=1))
            try:
                fresh = f"{test_score(su.fit(name, rec, effort='quick', folds=1)):.3f}"
            except su.InputError:
                fresh = "none"
            told.append(f"{label} {tuned:.3f} ({fresh})")
        print(f"{name}, fine-tuned (and fresh):", "; ".join(told), flush=True)


def ribbon() -> None:
    source = su.fit("auto", su.read(recording("ribbon_binary")))
    family, weak = source.metrics["family"], su.read(recording("ribbon_gaussian"))
    recs = {
        "gaussian": weak,
        "gaussian × 255": su.Recording(255 * weak.stimulus, weak.counts, dt=weak.dt),
        "ΔF/F": su.read(recording("ribbon_binary_dff")),
    }
    for name, rec in recs.items():
        tuned, fresh = su.fit(source.model, rec), su.fit(family, rec)
        scores = (
            f"{test_score(f):.4f}, r {f.metrics['test']['correlation']:.4f}" for f in (tuned, fresh)
        )
        print(f"{family} on {name}: fine-tuned {next(scores)}; fresh {next(scores)}", flush=True)
        print(" ", tuned.metrics["tuning"])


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


def v4_sessions() -> None:
    metrics = su.fit("network", _v4(), test={"190923": 0.5}).metrics
    each = {name: round(own["test"]["correlation"], 4) for name, own in metrics["sessions"].items()}
    print(f"{each}; {metrics['fit_seconds']:.0f} s")


def v4_core() -> None:
    """From the three other sessions, to the first 200 pictures."""
    first, *others = _v4().values()
    core = su.fit("network", others, members=2, verdicts=False).model
    few = first.under(su.Split(*np.array([[[0, 164]], [[164, 200]], [[600, 1200]]])))
    for name, start in (("fine-tuned", core), ("fresh", "network")):
        metrics = su.fit(start, few, verdicts=False).metrics
        print(f"{name}: {metrics['test']['correlation']:.4f}; {metrics['fit_seconds']:.0f} s")


def v4_resnet() -> None:
    data = f"data=file data.path={recording('cowley2023')} data.images=true data.channels=last"
    metrics = train(f"model=network model.core=microsoft/resnet-50 {data} test=0.5").metrics
    print(f"  {metrics['test']['correlation']:.4f}, at {metrics['chosen']['core_layer']}")


def cortex_sessions() -> None:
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
        print(f"share={share}: CCnorm {score:.3f}, {seconds:.0f} s", flush=True)


class _Steps(Callback):
    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_train_batch_start(self, *_: Any) -> None:
        self.began = time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        self.seconds.append(
            (time.perf_counter() - self.began) / steps_a_round(module.solver.subsets)
        )


def steps_of(count: int) -> None:
    recs = [su.datasets.auditory_population(500, cells=4, repeats=1, seed=n) for n in range(count)]
    form = {"convolutional": True, "adaptation": 0, "membranes": False, "window": 0.1}
    su.fit("network", recs, effort="quick", steps=20, callbacks=(steps := _Steps()), **form)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    held = (
        sum(rec.stimulus.nbytes + rec.counts.nbytes + rec.truth.rate.nbytes for rec in recs) / 1e9
    )
    print(f"{count} sessions: {1000 * np.median(steps.seconds):.0f} ms a step, with validation")
    print(f"  {peak:.2f} GB at the peak, of which the recordings take {held:.2f}")


def many_sessions() -> None:
    for count in (4, 40):  # each in a process of its own, for its peak
        code = f"import measure_transfer; measure_transfer.steps_of({count})"
        subprocess.run([sys.executable, "-c", code], cwd=sys.path[0], check=True)


if __name__ == "__main__":
    run(every_rig, ribbon, v4_sessions, v4_core, v4_resnet, cortex_sessions, many_sessions)
