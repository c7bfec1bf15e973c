"""Speed, as ratios to baselines within one run."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

import subunits as su
from subunits import layers, models
from subunits.evaluation import evaluating
from subunits.kernels.runtime import warm_allocator
from subunits.models.base import Scoring
from subunits.training import scoring
from subunits.training.objective import Objective
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

from measures import baselines
from measures.shared import (
    PROTOCOL,
    Lines,
    cortex,
    test_score,
    time_until,
    train,
)

TARGET = 0.391  # bits/spike: the NIM lab's own toolbox on the V1 cell
V1_NIM = {"excitatory": 8, "suppressive": 8, "history": 0, "window": 0.16, "effort": "quick"}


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


def _ratio(ours: float, theirs: float) -> str:
    return f"{ours:.3g} s against {theirs:.3g} s: {theirs / ours:.1f} times as fast"


def first_command() -> Lines:
    with tempfile.TemporaryDirectory() as cache:
        for what in ("`model=nim data=v1`, while it compiles its loops", "The same again"):
            run = train("model=nim data=v1", NUMBA_CACHE_DIR=cache)
            yield what, f"{test_score(run.fit):.3f} bits/spike; {run.cost}"


def answers() -> Lines:
    """The CPU time of verdicts, minimal models and error bands, against that of the rest."""

    def timed(work: Callable, *given: Any) -> Any:
        began, found = time.process_time(), work(*given)
        spent.append(time.process_time() - began)
        return found

    for what, (name, make, settings) in {
        "`nim` on `v1`": ("nim", su.datasets.v1, {}),
        "`auto` on the LGN cell": ("auto", su.datasets.butts2011, {}),
        "`network` on the auditory cortex": ("network", cortex, {"history": 0, **PROTOCOL}),
    }.items():
        spent, rec = list[float](), make()
        steps = {n: partial(timed, getattr(evaluating, n)) for n in ("judge_cells", "find_bands")}
        with mock.patch.multiple(evaluating, **steps):
            began = time.process_time()
            su.fit(name, rec, trainer={"workers": 1}, **settings)
        rest = time.process_time() - began - sum(spent)
        yield what, f"They add {sum(spent) / rest:.0%} to {rest:.0f} s"


def nim_pass() -> Lines:
    warm_allocator()
    rec = su.datasets.rust2005()
    bank = layers.FreeFilters(16, rec.space, layers.LagBasis(0.16, rec.dt))
    parts = (bank, layers.Rectified(), [1] * 8 + [-1] * 8, layers.SoftplusOutput())
    model = models.NIM(layers.Preprocess.measure(rec), *parts)
    data = Subset(rec, rec.split.train, Scoring(model.memory))
    strengths = {"smooth_time": 1e-3, "smooth_space": 1e-3}
    ours = Objective(model, data, Stage("all").parameters(model), strengths)
    dense = baselines.DenseNIM(*baselines.lag_matrix(rec, rec.split.train))
    yield (
        "One loss and gradient of a NIM 8 + 8 on the V1 cell",
        _ratio(*medians(ours, dense.loss_and_gradient)),
    )


def nim_fit() -> Lines:
    rec = su.datasets.rust2005()
    torch.manual_seed(0)
    dense = baselines.DenseNIM(*baselines.lag_matrix(rec, rec.split.train))
    x, y = baselines.lag_matrix(rec, rec.split.test)
    optimiser, times, score = dense.optimiser(10), [], 0.0
    while score < TARGET and len(times) < 30:
        times.append(seconds(lambda: optimiser.step(dense.loss_and_gradient)))
        score = su.analysis.bits_per_spike(dense(torch.from_numpy(x)).detach().numpy(), y)
    su.fit("nim", su.datasets.v1(60), **V1_NIM)  # loads the compiled loops
    test = Subset(rec, rec.split.test, Scoring(baselines.LAGS - 1))

    def good(model: models.Model) -> bool:
        return su.analysis.bits_per_spike(scoring.expected(model, test), test.counts) >= TARGET

    yield (
        f"The same NIM, until it scores {TARGET}",
        _ratio(time_until(good, "nim", rec, **V1_NIM), sum(times)),
    )


def nemos_glm() -> Lines:
    """Needs the package's `benchmark` extra."""
    import nemos

    rec, found = su.datasets.rust2005(), {}
    x, y = baselines.lag_matrix(rec, rec.split.train)
    plain = dict.fromkeys(["lnl1", "l1", "ridge", "smooth_time", "smooth_space", "history"], 0)
    plain |= {"window": 0.16, "filters": "free", "output": "exp", "refit": False}  # as NeMoS fits

    def ours() -> None:
        found["ours"] = su.fit("glm", rec, effort="quick", tolerance=1e-5, **plain)

    def theirs() -> None:
        found["theirs"] = nemos.glm.GLM(solver_name="LBFGS").fit(x, y)

    yield (
        f"A GLM of the V1 cell, against NeMoS {nemos.__version__}",
        _ratio(*medians(ours, theirs, rounds=1)),
    )
    reached = su.analysis.bits_per_spike(np.asarray(found["theirs"].predict(x), float), y)
    yield (
        "Their training scores",
        f"{found['ours'].metrics['train']['bits_per_spike']:.5f} and {reached:.5f}",
    )


ROWS = (first_command, answers, nim_pass, nim_fit, nemos_glm)
