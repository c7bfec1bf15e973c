"""Speed beside the peers, for docs/performance.md: python scripts/benchmark.py [row ...].

The `glm` and `cbsm` rows need the package's `benchmark` extra.
"""

import contextlib
import itertools
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import baselines
import lightning
import numpy as np
import torch
from measuring import (
    PROTOCOL,
    TRAIN,
    cortex,
    cortex_score,
    recording,
    run,
    test_score,
    timed,
    train,
)
from scipy import signal

import subunits as su
from subunits import layers, models
from subunits.kernels.runtime import plain_torch, warm_allocator
from subunits.training import scoring
from subunits.training.objective import Objective
from subunits.training.solvers import clustering as update
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

TARGET = 0.391  # bits/spike: the NIM lab's own toolbox on the V1 cell
V1_NIM = {"excitatory": 8, "suppressive": 8, "history": 0, "window": 0.16, "effort": "quick"}
v1 = cache(su.datasets.rust2005)


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def settled(work: Callable[[], object]) -> list[float]:
    """Times after a warm-up that outlasts the spinning of another library's idle threads."""
    work()
    until = time.perf_counter() + 0.3
    while time.perf_counter() < until:
        work()
    return [seconds(work) for _ in range(3)]


def medians(*works: Callable[[], object], rounds: int = 7) -> list[float]:
    """The works take turns, so that a drift in the machine's speed meets them alike."""
    times = [[settled(work) for work in works] for _ in range(rounds)]
    return np.median(times, (0, 2)).tolist()


def show(name: str, ours: float, theirs: float) -> None:
    times = f"{1e3 * ours:.1f} ms against {1e3 * theirs:.1f} ms"
    print(f"{name}: {times}, {theirs / ours:.1f} times as fast", flush=True)


def one_pass(model: models.Model, rec: su.Recording, spans: Any) -> Callable[[], object]:
    """Our loss and gradient, with penalties."""
    strengths, free = {"smooth_time": 1e-3, "smooth_space": 1e-3}, Stage("all").parameters(model)
    return Objective(model, Subset(rec, spans, model.reach), free, strengths)


def nim_of(rec: su.Recording, count: int) -> models.NIM:
    bank = layers.FreeFilters(count, rec.space, layers.LagBasis(0.16, rec.dt))
    signs = [1 if 2 * n < count else -1 for n in range(count)]
    return models.NIM(
        layers.Preprocess.measure(rec), bank, layers.Rectified(), signs, layers.SoftplusOutput()
    )


def nim_pass() -> None:
    rec, square = v1(), torch.randn(2048, 2048)
    x, y = baselines.lag_matrix(rec, rec.split.train)
    products = (lambda: square @ square, lambda: square.numpy() @ square.numpy())
    limit = 2 * 2048**3 / min(medians(*products))
    ours, theirs = medians(
        one_pass(nim_of(rec, 16), rec, rec.split.train), baselines.DenseNIM(x, y).loss_and_gradient
    )
    show("loss and gradient", ours, theirs)
    print(f"{4 * 16 * x.size / ours / limit:.0%} of the limit, {limit / 1e9:.0f} GFLOP/s")


class Reached(Exception):
    pass


class Stopwatch(lightning.Callback):
    """Ends the fit once its model has `reached` a score. Scoring is not timed."""

    def __init__(self, reached: Callable[[Any], bool]) -> None:
        self.reached, self.began, self.total = reached, time.perf_counter(), 0.0

    def on_train_epoch_end(self, _: Any, task: Any) -> None:
        self.total += time.perf_counter() - self.began
        if self.reached(task.model):
            raise Reached
        self.began = time.perf_counter()


def time_until(reached: Callable[[Any], bool], *arguments: Any, **settings: Any) -> float:
    """From the call of `su.fit`."""
    watch = Stopwatch(reached)
    with contextlib.suppress(Reached):
        su.fit(*arguments, callbacks=watch, **settings)
        sys.exit("The target was not reached.")
    return watch.total


def nim_fit() -> None:
    rec = v1()
    torch.manual_seed(0)
    dense = baselines.DenseNIM(*baselines.lag_matrix(rec, rec.split.train))
    x, y = baselines.lag_matrix(rec, rec.split.test)
    optimiser, times, scores = dense.optimiser(10), [], []
    while len(times) < 15 or (max(scores) < TARGET and len(times) < 30):
        times.append(seconds(lambda: optimiser.step(dense.loss_and_gradient)))
        scores.append(su.analysis.bits_per_spike(dense(torch.from_numpy(x)).detach().numpy(), y))
    reached = next((n + 1 for n, score in enumerate(scores) if score >= TARGET), len(times))
    print(f"baseline: best {max(scores):.3f}; {10 * reached} steps in {sum(times[:reached]):.1f} s")

    su.fit("nim", su.datasets.v1(60), **V1_NIM)  # loads the compiled loops
    test = Subset(rec, rec.split.test, 15)

    def good(model: models.Model) -> bool:
        return su.analysis.bits_per_spike(scoring.expected(model, test), test.counts) >= TARGET

    show(f"time to {TARGET}", time_until(good, "nim", rec, **V1_NIM), sum(times[:reached]))
    fit = memory()
    show(
        f"the command's whole fit ({test_score(fit):.3f}) against 150 steps",
        fit.metrics["fit_seconds"],
        sum(times[:15]),
    )


def network() -> None:
    """The time to a test CCnorm of 0.75 on the auditory cortex recording."""
    rec, once, settings = cortex(), cortex().end_to_end(1), {"history": 0, **PROTOCOL}
    su.fit("network", su.datasets.auditory_population(20), effort="quick", steps=10)  # loads loops
    ours = time_until(
        lambda model: cortex_score(model.predict(once)).mean() >= 0.75, "network", rec, **settings
    )
    torch.manual_seed(0)
    gru, times, scores = baselines.GRU(rec, range(14)), [], [0.0]
    while max(scores) < 0.75 and sum(times) < 20 * ours:
        times.append(seconds(gru.epoch))
        with torch.no_grad():
            rate = torch.zeros(rec.bins, rec.cells)
            rate[rec.trials[PROTOCOL["test"][0], 0] :] = torch.cat([*map(gru, PROTOCOL["test"])])
        scores.append(cortex_score(rate.numpy()).mean())
    print(f"GRU: best {max(scores):.3f} in {len(times)} epochs")
    show("time to 0.75" if max(scores) >= 0.75 else "with the GRU short of it", ours, sum(times))


def repeats() -> None:
    """A loss and gradient for 20 repeats, against one."""
    whole = su.read(recording("harper2016"), cells=5)
    for name, history in itertools.product(("nim", "network"), (0, 0.05)):
        many = cortex() if name == "network" else whole
        one, model = many.end_to_end(1), su.build(name, many, history=history, window=0.1)
        passes = [one_pass(model, rec, rec.trials) for rec in (one, many, many.end_to_end())]
        times, losses = medians(*passes, rounds=3), [float(work().sum()) for work in passes[1:]]
        print(
            f"{name}, history {history}: {1e3 * times[0]:.1f} ms for one repeat, "
            f"{times[1] / times[0]:.2f} times that for 20, and {times[2] / times[0]:.2f} times "
            f"end to end. The last two losses are {losses[0]:.6f} and {losses[1]:.6f}"
        )


def glm() -> None:
    import nemos

    rec, found = v1(), {}
    x, y = baselines.lag_matrix(rec, rec.split.train)
    plain = dict.fromkeys(["lnl1", "l1", "ridge", "smooth_time", "smooth_space", "history"], 0)

    def ours() -> None:
        fit = su.fit(
            "glm",
            rec,
            window=0.16,
            filters="free",  # as NeMoS fits; the search would take a separable one
            output="exp",
            refit=False,
            effort="quick",
            tolerance=1e-5,
            **plain,
        )
        found["ours"] = fit.metrics["train"]["bits_per_spike"]

    def theirs() -> None:
        found["theirs"] = nemos.glm.GLM(solver_name="LBFGS").fit(x, y)

    with warnings.catch_warnings(action="ignore"):
        show("whole fit", *medians(ours, theirs, rounds=1))
    reached = su.analysis.bits_per_spike(np.asarray(found["theirs"].predict(x), float), y)
    print(f"training bits/spike {found['ours']:.6f} against {reached:.6f}")


def cbsm() -> None:
    rec = su.datasets.parasol_conductance(duration=142)
    bank = layers.FreeFilters(2, (), layers.RaisedCosineBasis(0.15, rec.dt, rec.upsample, 10))
    history = layers.SpikeHistory(layers.RaisedCosineBasis(0.03, rec.bin_width, size=10))
    parts = (bank, layers.Softplus(), [1, -1], layers.Membrane(rec.bin_width), layers.ExpOutput())
    model = models.CBSM(layers.Preprocess.measure(rec), *parts, {"history": history})
    signals = (np.repeat(rec.stimulus, rec.upsample), np.roll(rec.counts[:, 0], 1))
    designs = [
        signal.oaconvolve(values[:, None], layer.basis.matrix.numpy(), axes=0)[: rec.bins]
        for values, layer in zip(signals, (bank, history), strict=True)
    ]
    theirs = baselines.jax_cbsm(*designs, rec.counts[:, 0], rec.bin_width)
    show(f"{rec.bins} bins", *medians(one_pass(model, rec, rec.trials), theirs))


def clustering() -> None:
    rec = v1()
    x, y = baselines.lag_matrix(rec, rec.split.train)
    nim, fired, counts = nim_of(rec, 8), x[y > 0], y[y > 0]
    model = models.Clustering(nim.preprocess, nim.bank, layers.PowerOutput()).requires_grad_(False)
    data, filters = (
        update.SpikeTriggered.of(model, Subset(rec, rec.split.train, 15)),
        nim.bank.weight.flatten(1),
    )
    weights = model.weights()[0]
    show(
        "one step",
        *medians(
            lambda: update.update(filters, model.log_weight, data, torch.zeros(())),
            lambda: baselines.clustering_step(fired, counts, filters.numpy(), weights, len(y)),
        ),
    )


def conv() -> None:
    rec, retina = (
        v1(),
        su.read(
            f"{os.environ['SUBUNITS_DATA']}/liu2017_crop.npz", cells=2, crop=[[5, 25], [5, 25]]
        ),
    )
    lags = layers.LagBasis
    banks = {
        rec: (layers.FreeFilters(2, (10,), lags(0.09, rec.dt)), 1, lags(0.08, rec.dt)),
        retina: (
            layers.SeparableFilters(1, (7, 7), lags(0.6, retina.dt)),
            2,
            lags(retina.dt, retina.dt),
        ),
    }
    for own, (kernel, stride, delays) in banks.items():
        bank = layers.ConvFilters(kernel, own.space, stride)
        parts = (layers.Tents(kernel.count), layers.Pooling(kernel.count, bank.grid, delays))
        model = models.Conv(layers.Preprocess.measure(own), bank, *parts, layers.SaturatingOutput())
        tuned = one_pass(model, own, own.trials)
        show(own.name, *medians(tuned, plain_torch()(tuned), rounds=1))


def scaling() -> None:
    def work(frames: int = 60_000, bars: int = 24, count: int = 8) -> Callable[[], object]:
        rng = np.random.default_rng(0)
        rec = su.Recording(rng.normal(size=(frames, bars)), rng.poisson(0.5, frames), dt=0.01)
        return one_pass(nim_of(rec, count), rec, rec.trials)

    for key, least in {"frames": 60_000, "bars": 24, "count": 8}.items():
        times = medians(*(work(**{key: factor * least}) for factor in (1, 3, 10)), rounds=3)
        print(f"{key} × 1, 3, 10:", *(f"{1e3 * t:.0f}" for t in times), "ms", flush=True)


def start_up() -> None:
    commands = {
        "--help": [TRAIN, "--help"],
        **{f"import {m}": ["-c", f"import {m}"] for m in ("subunits", "torch")},
    }
    for name, words in commands.items():
        print(f"{name}: {np.median([timed(sys.executable, *words)[0] for _ in range(5)]):.2f} s")


def memory() -> Any:
    return train("model=nim data=rust2005 " + " ".join(f"model.{k}={v}" for k, v in V1_NIM.items()))


if __name__ == "__main__":
    warm_allocator()
    run(nim_pass, nim_fit, network, repeats, clustering, conv, scaling, start_up, memory, cbsm, glm)
