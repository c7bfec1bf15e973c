"""How often a verdict, an interval or a band on one simulated cell is right."""

import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, signal

import subunits as su
from subunits.datasets.simulated import biphasic, filtered, softplus, softplus_rate, unit

from measures.questions import seen, slow, standard, stimulus
from measures.shared import Lines, seeds, test_score

SEEDS = seeds(6000)
SPIKES, DT = 6000, 0.004
TIMES = np.arange(20) * DT
EARLY, LATE = unit(np.array([biphasic(TIMES, 0.02), biphasic(TIMES, 0.028)]))
BUMPS = np.exp(-np.square(np.arange(8) - np.array([[2], [3.5], [5]])) / 2)
BARS = unit(EARLY[2:10:2, None] * BUMPS[:, None])  # three places, four lags


def cell(filters: NDArray, drive: Callable[[NDArray], NDArray], seed: int) -> su.Recording:
    """Under white noise, with about 6,000 spikes."""
    rng = np.random.default_rng(seed)
    stimulus = rng.normal(size=(5 * SPIKES, *filters.shape[2:]))
    rate = softplus_rate(drive(filtered(stimulus, filters).T), 0.2)
    return su.Recording(stimulus, rng.poisson(rate), dt=DT)


def one_exponential(seed: int) -> su.Recording:
    rng = np.random.default_rng(seed)
    stimulus = rng.normal(size=(5 * SPIKES, 8))
    rate = 0.1 * np.exp(1.2 * filtered(stimulus, BARS[1:2]))
    return su.Recording(stimulus, rng.poisson(rate), dt=DT)


FLICKER = np.array([EARLY, LATE])
LINEAR = partial(cell, FLICKER, lambda g: g[0])
LINEAR_BARS = partial(cell, BARS, lambda g: g.sum(0))
SUPPRESSED = partial(cell, FLICKER, lambda g: softplus(3 * g[0]) - 1.5 * softplus(3 * g[1] - 1))
SUMMED_BARS = partial(cell, BARS[::2], lambda g: np.maximum(g, 0).sum(0))
SUPPRESSED_BARS = partial(cell, BARS[::2], lambda g: g[0] - 0.4 * g[1] ** 2)
DIVIDED = partial(cell, BARS[::2], lambda g: np.maximum(g[0], 0) / (1 + 3 * np.maximum(g[1], 0)))
RECTIFIED = partial(cell, BARS[::2], lambda g: np.maximum(g[0], 0))
ONE_EACH, TWO_EACH = ({"excitatory": count, "suppressive": count} for count in (1, 2))
JUDGED = {"window": 0.12, "history": 0, "effort": "quick", "verdicts": True}
PLAIN = {"adaptation": 0, "membranes": False}
# Two bars are taken whole. Under twelve, the fit shapes the subspace. Then come cells and settings.
WAYS: list[tuple[str, str, int, int, dict[str, Any]]] = [
    ("`ln` of each cell, under 2 bars", "ln", 2, 32, {}),
    ("`nim` of each cell, under 12 bars", "nim", 12, 16, TWO_EACH),
    ("`network`, under 2 bars", "network", 2, 32, PLAIN),
    ("`network`, under 12 bars", "network", 12, 32, PLAIN),
]
# A family, settings that force the part on it, the question, and cells without and with it.
TRIALS: dict[str, tuple[str, dict[str, Any], str, Any, Any]] = {
    "nim": ("nim", ONE_EACH, "suppression", LINEAR, SUPPRESSED),
    "gqm": ("gqm", ONE_EACH, "suppression", LINEAR_BARS, SUPPRESSED_BARS),
    "gnm": ("gnm", {"excitation": "linear", "suppressive": 1}, "suppression", LINEAR, SUPPRESSED),
    "cbsm": ("cbsm", ONE_EACH, "suppression", LINEAR, SUPPRESSED),
    "conv": ("conv", ONE_EACH, "nonlinear", LINEAR_BARS, SUMMED_BARS),
    "clustering": (
        "clustering",
        {"subunits": 4, "free_filters": False},
        "nonlinear",
        one_exponential,
        SUMMED_BARS,
    ),
    "divisive": (
        "nim",
        {"excitatory": 1, "suppressive": 0, "divisive": 1},
        "gain",
        RECTIFIED,
        DIVIDED,
    ),
}


def quiet_fit(name: str, rec: su.Recording, **settings: Any) -> su.Fit:
    window = (4 if rec.space else len(TIMES) + 2) * DT
    with warnings.catch_warnings(action="ignore"):
        return su.fit(name, rec, **{"history": 0, "window": window} | settings)


def unsuppressed(seed: int, cells: int, bars: int, natural: bool) -> su.Recording:
    """Cells that adapt, burst, saturate and drift, in turn. Of eight, the last four have two
    excitatory subunits, and the others one filter. They fire about 4,000 spikes in 200 s."""
    rng, frames, cell = np.random.default_rng(seed), 20_000, np.arange(cells)
    x, drives = stimulus(rng, (frames, bars), natural), []
    for n, place in enumerate(rng.uniform(0.2 * bars - 0.5, 0.8 * bars - 0.5, cells)):
        on, off = rng.choice([-1, 1]) * seen(x, place - 0.5), seen(x, place + 0.5, 0.045)
        drives.append(standard(softplus(3 * on) + softplus(3 * off)) if n % 8 > 3 else on)
    adapts, bursts, saturates, drifts = (cell % 4 == kind for kind in range(4))
    drift = drifts * np.stack([slow(rng, frames, 40) for _ in cell], 1)
    u = 3 * np.stack(drives, 1) * np.exp(0.2 * drift) + 0.7 * drift - 1
    counts, tired = np.zeros((frames, cells)), np.zeros(cells)
    for t in range(1, frames):
        tired = 0.8 * tired + counts[t - 1]
        s = softplus(u[t] - 2 * adapts * tired + 3 * bursts * (counts[t - 1] > 0))
        counts[t] = rng.poisson(np.where(saturates, 0.8 * np.tanh(s / 2), 0.25 * s))
    return su.Recording(x, counts, dt=0.01)


def said(cells: list[dict[str, Any]], question: str) -> str:
    return f"{sum(bool(each['verdicts'][question]['answer']) for each in cells)} of {len(cells)}"


def judged(name: str, rec: su.Recording, settings: dict[str, Any]) -> list[dict[str, Any]]:
    """Each cell's metrics. Only a network fits the cells together."""
    if name == "network":
        return su.fit(name, rec, **JUDGED | settings).metrics["cells"]
    return [su.fit(name, rec.cell(n), **JUDGED | settings).metrics for n in range(rec.cells)]


def false_claims() -> Lines:
    """Under white noise, and as many again under a correlated, skewed stimulus."""
    for what, name, bars, cells, settings in WAYS:
        recs = (unsuppressed(SEEDS[0], cells, bars, natural) for natural in (False, True))
        found = [each for rec in recs for each in judged(name, rec, settings)]
        one, two = ([c for n, c in enumerate(found) if n % 8 // 4 == more] for more in (0, 1))
        told = f"Suppression in {said(found, 'suppression')}; nonlinear in {said(one, 'nonlinear')}"
        yield what, f"{told} with one filter, and in {said(two, 'nonlinear')} with two"


def unresponsive() -> Lines:
    """The same cells, with a stimulus that they were not shown."""
    for what, name, bars, cells, settings in WAYS:
        rec = unsuppressed(SEEDS[0], cells // 2, bars, True)
        rec = su.Recording(rec.stimulus[::-1], rec.counts, dt=rec.dt)
        yield what, f"Responsive in {said(judged(name, rec, settings), 'responsive')}"


def suppressed_rate(early: NDArray, late: NDArray, share: float) -> NDArray:
    """A rate whose suppression is that share of its information. The rest lies along `early`."""
    late = standard(late - early * (early @ late) / len(late))
    order = early.argsort()

    def rate(weight: float) -> NDArray:
        values = softplus(3 * standard(early - weight * np.abs(late)) - 1)
        return values / values.mean()

    def excess(weight: float) -> float:
        full = rate(weight)
        linear = full[order].reshape(50, -1).mean(1)
        return 1 - share - np.mean(linear * np.log(linear)) / np.mean(full * np.log(full))

    return rate(optimize.brentq(excess, 0, 10) if share else 0)


def suppressed(seed: int, cells: int, bars: int, share: float) -> su.Recording:
    """Under white noise, with 2,000 spikes each."""
    rng = np.random.default_rng(seed)
    x, places = stimulus(rng, (20_000, bars), False), rng.uniform(0.2, 0.8, cells) * bars - 0.5
    rates = [suppressed_rate(seen(x, at - 0.5), seen(x, at + 0.5, 0.045), share) for at in places]
    return su.Recording(x, rng.poisson(0.1 * np.stack(rates, 1)), dt=0.01)


def detectable() -> Lines:
    """Cells without suppression give the figure. Others then have that much of it."""
    for what, name, bars, cells, settings in WAYS:
        lacking = judged(name, suppressed(SEEDS[0], cells // 4, bars, 0), settings)
        share = np.median([each["verdicts"]["suppression"]["detectable"] for each in lacking])
        having = judged(name, suppressed(SEEDS[1], cells, bars, share), settings)
        yield what, f"{share:.1%} of the score, which is found in {said(having, 'suppression')}"


def tenth() -> Lines:
    for what, name, bars, cells, settings in WAYS[2:]:
        having = judged(name, suppressed(SEEDS[2], cells, bars, 0.1), settings)
        yield what, f"Found in {said(having, 'suppression')}"


def true_sizes() -> Lines:
    """The minimal model of `nim effort=quick verdicts=true`."""
    truths = {"v1": (6, 0), "on_off": (2, 0), "lgn": (1, 1), "five_subunits": (5, 0)}
    for name, (excitatory, suppressive) in truths.items():
        recs = (getattr(su.datasets, name)(seed=seed) for seed in SEEDS[:10])
        found = [sizes(su.fit("nim", rec, effort="quick", verdicts=True)) for rec in recs]
        right = found.count((excitatory, suppressive, 0))
        yield f"`{name}`, of {excitatory} + {suppressive}", f"Right in {right} of {len(found)}"


def sizes(fit: su.Fit) -> tuple[int, ...]:
    return tuple(fit.metrics["minimal"][key] for key in ("excitatory", "suppressive", "divisive"))


def lag_of_suppression(model: Any, rec: su.Recording) -> float:
    """The seconds by which the suppression follows the excitation, by their cross-correlation."""
    traces = model.traces(rec)
    excitation, suppression = (traces[key][:, 0] for key in ("excitation", "suppression"))
    suppression = np.abs(suppression)
    both = signal.correlate(suppression - suppression.mean(), excitation - excitation.mean())
    return (both.argmax() + 1 - len(excitation)) * rec.dt / rec.upsample


def lgn_minimal() -> Lines:
    rec = su.datasets.butts2011()
    for name in ("gnm", "cbsm", "nim", "auto"):
        fits = [su.fit(name, rec, seed=seed) for seed in range(4)]
        forms = Counter("{} + {}, and {} divisive".format(*sizes(fit)) for fit in fits)
        kept = [fit.metrics["minimal"]["kept"] for fit in fits]
        lags = [1000 * lag_of_suppression(fit.minimal_model, rec) for fit in fits]
        told = [
            *(f"{form} ({count} times)" for form, count in forms.items()),
            f"keeps {min(kept):.1%} to {max(kept):.1%}",
            f"suppression shown in {said([fit.metrics for fit in fits], 'suppression')}",
            f"{min(lags):.1f} to {max(lags):.1f} ms later",
            f"the fit scores {min(map(test_score, fits)):.3f} at least",
        ]
        yield f"`{name}` on `butts2011`, seeds 0 to 3", "; ".join(told)


def v1_minimal() -> Lines:
    fit = su.fit("auto", su.datasets.rust2005(), history=0)
    size, kept = "{} + {}, and {} divisive".format(*sizes(fit)), fit.metrics["minimal"]["kept"]
    shown = "shown" if fit.metrics["verdicts"]["suppression"]["answer"] else "not shown"
    yield "`auto` on `rust2005`", f"{size}; keeps {kept:.1%}; suppression {shown}"


def error_bands() -> Lines:
    """Against the scatter of each filter's shape about its mean, over recordings of one cell."""
    shapes, errors = [], []
    for seed in SEEDS:
        fit = quiet_fit("nim", SUMMED_BARS(seed), excitatory=2, suppressive=0, verdicts=False)
        k = fit.model.filters()
        order = su.analysis.match_filters(BARS[::2], k, False)[0]
        k, error = (each[order].reshape(len(k), -1) for each in (k, fit.filter_errors))
        size = np.linalg.norm(k, axis=1, keepdims=True)
        shapes.append(k / size)
        errors.append(fit.metrics["band_factor"] * error / size)
    misses = (shapes - np.mean(shapes, 0)) * (len(SEEDS) / (len(SEEDS) - 1)) ** 0.5
    fitted = np.array(shapes) != 0  # a sparse penalty's zeros are no estimates
    yield (
        "The 95% bands of a `nim`'s filters",
        f"Cover {(np.abs(misses) <= errors)[fitted].mean():.0%}",
    )


def intervals() -> Lines:
    """The truth is the fitted model's score on a very long new recording."""
    long, covered = su.datasets.on_off(duration=20_000, seed=SEEDS[0] - 1), []
    for seed in seeds(3000, 100):
        rec = su.datasets.on_off(duration=400, seed=seed)
        fit = su.fit("ln", rec, effort="quick", window=0.8, output="softplus")
        low, high = fit.metrics["test"]["interval"]
        true = su.analysis.bits_per_spike(fit.model.predict(long) * long.dt, long.counts)
        covered.append(low <= true <= high)
    yield "The 95% intervals of `ln` scores", f"Cover the truth in {sum(covered)} of {len(covered)}"


ROWS = (
    lgn_minimal,
    v1_minimal,
    true_sizes,
    false_claims,
    unresponsive,
    detectable,
    tenth,
    error_bands,
    intervals,
)
