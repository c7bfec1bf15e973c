"""How often the verdicts on populations, covariates and conditions are right."""

import warnings
from collections import Counter

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal
from sklearn.metrics import adjusted_rand_score

import subunits as su
from subunits.datasets.simulated import biphasic, filtered, softplus, unit
from subunits.io.records import changes

from measures.shared import Lines, recording, seeds, test_score

SEEDS = seeds(4000)
STIMULI = {False: "white noise", True: "a correlated, skewed stimulus"}
DT, TIMES = 0.01, np.arange(10) * 0.01
QUICK = {"history": 0, "window": 0.12, "effort": "quick"}


def stimulus(rng: np.random.Generator, shape: tuple[int, ...], natural: bool) -> NDArray:
    """White noise; or correlated in time and space, and skewed."""
    x = rng.normal(size=shape)
    if natural:
        x = ndimage.gaussian_filter(x, 0.8) / 0.35 ** ((len(shape)) / 2) + 0.4 * x
        x = np.exp(0.4 * x / x.std())
    return (x - x.mean()) / x.std()


def standard(x: NDArray) -> NDArray:
    return (x - x.mean(0)) / x.std(0)


def slow(rng: np.random.Generator, frames: int, seconds: float) -> NDArray:
    return standard(
        signal.lfilter([1], [1, -np.exp(-DT / seconds)], rng.normal(size=2 * frames))[frames:]
    )


def seen(x: NDArray, place: float, peak: float = 0.03, surround: float = 0.8) -> NDArray:
    field = biphasic(TIMES, peak, surround)[:, None] * np.exp(
        -np.square(np.arange(x.shape[1]) - place) / 2
    )
    return standard(filtered(x, unit(field[None]))[:, 0])


def population() -> Lines:
    """100 cells under 12 bars for 10 min. A quarter each of four kinds."""
    for natural in (False, True):
        rng = np.random.default_rng(SEEDS[0])
        x, rates = stimulus(rng, (60_000, 12), natural), []
        for cell in range(100):
            place, kind = rng.uniform(2, 9), cell % 4
            a, b, c = seen(x, place - 1), -seen(x, place + 1), seen(x, place, 0.045)
            both = softplus(3 * a) + softplus(3 * b)
            drive = standard([0 * a + 1e-9 * c, a, both, both - 1.5 * softplus(3 * c)][kind])
            rates.append(softplus(2 * drive * (kind > 0) - 1))
        rate = np.stack(rates, 1)
        rec = su.Recording(x, rng.poisson(rate / rate.mean(0) * rng.uniform(0.05, 0.2, 100)), dt=DT)
        cells = su.fit("network", rec, effort="quick", verdicts=True).metrics["cells"]
        kinds = np.arange(100) % 4
        told = []
        for key, least in (("responsive", 1), ("nonlinear", 2), ("suppression", 3), ("gain", 4)):
            said = np.array([bool(c["verdicts"][key]["answer"]) for c in cells])
            true = kinds >= least
            told.append(f"{key} {sum(said & true)} of {sum(true)}, and {sum(said & ~true)} false")
        yield (
            f"A quick `network` on 100 cells of four kinds, under {STIMULI[natural]}",
            "; ".join(told),
        )


def _pair(rng: np.random.Generator, frames: int, natural: bool) -> tuple[NDArray, NDArray]:
    x = stimulus(rng, (frames, 4), natural)
    return x, seen(x, 1.5)


def covariates() -> Lines:
    """5 min, and a covariate that changes over 5 s. The effects are 0.3 of the drive's spread."""
    for effect in ("gain", "offset", "none"):
        counts = Counter[str]()
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            (x, drive), pupil = _pair(rng, 30_000, seed % 2 == 1), slow(rng, 30_000, 5)
            changed = {
                "gain": drive * np.exp(0.3 * pupil),
                "offset": drive + 0.3 * pupil,
                "none": drive + 0.3 * slow(rng, 30_000, 100),
            }
            pupil = pupil if effect != "none" else slow(rng, 30_000, (5, 20, 60)[seed % 3])
            rec = su.Recording(
                x,
                rng.poisson(0.3 * softplus(2 * changed[effect] - 1)),
                dt=DT,
                covariates={"pupil": pupil},
            )
            found = su.fit("ln", rec, **QUICK).metrics["covariates"]["pupil"]
            shown = [key for key in ("gain", "offset") if found[key]["answer"]]
            low, high = found.get(effect, found["offset"])["interval"]
            counts.update(
                real=int(found["answer"]),
                right=int(shown == [effect]),
                covers=int(low < 0.3 < high),
            )
        if effect == "none":
            yield (
                "A drifting cell, and an unrelated covariate",
                f"Called real in {counts['real']} of {len(SEEDS)}",
            )
        else:
            told = (
                f"Right in {counts['right']} of {len(SEEDS)}; {counts['covers']} intervals cover it"
            )
            yield f"A slow covariate moves the {effect}", told


def hard_gains() -> Lines:
    """4 min at 60 frames/s and some 3,000 spikes, while an animal runs in bouts."""
    for subunits, name in enumerate(("ln", "nim"), 1):
        found = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            x, speed = rng.normal(size=(14_400, 1)), standard(slow(rng, 14_400, 1).clip(min=0))
            first, second = (seen(x, 0, peak) for peak in (0.03, 0.05))
            drive = 1.5 * first if subunits == 1 else 2 * first.clip(0) - 1.5 * second.clip(0)
            counts = rng.poisson(0.25 * softplus(drive * np.exp(0.3 * speed)))
            rec = su.Recording(x, counts, dt=1 / 60, covariates={"speed": speed})
            fit = su.fit(name, rec, **QUICK | {"window": 0.2})
            found.append(fit.metrics["covariates"]["speed"]["gain"])
        covers = sum(each["interval"][0] < 0.3 < each["interval"][1] for each in found)
        size = np.median([each["size"] for each in found])
        told = f"Median size {size:.2f}; {covers} of {len(SEEDS)} intervals cover it"
        yield f"A gain of 0.3 in a cell of {subunits} subunit{'s' * (subunits > 1)}", told


def gaze() -> Lines:
    """A simple cell of V1 under a checkerboard, and an eye that wanders by 2 pixels."""
    for natural in (False, True):
        rng = np.random.default_rng(SEEDS[0])
        x = stimulus(rng, (30_000, 20, 20), natural)
        eye = 2 * np.c_[slow(rng, 30_000, 1), slow(rng, 30_000, 1)]
        rows, columns = np.indices((20, 20)) - 9.5
        gabor = np.exp(-(rows**2 + columns**2) / 8) * np.cos(1.2 * (0.8 * rows + 0.6 * columns))
        field = unit((biphasic(TIMES[:6], 0.02)[:, None, None] * gabor)[None])
        moved = np.stack([ndimage.shift(f, -e[::-1], order=1) for f, e in zip(x, eye, strict=True)])
        counts = [
            rng.poisson(0.3 * softplus(2 * standard(filtered(own, field)) - 1))
            for own in (x, moved)
        ]
        cases = {
            "fixation": (counts[0], {}, {}),
            "ignored": (counts[1], {}, {}),
            "gaze": (counts[1], {"gaze": eye}, {}),
            "a tracker in other units, fitted": (
                counts[1],
                {"gaze": 3 + eye / [1.6, -0.7]},
                {"fit_gaze": True},
            ),
        }
        told = []
        for name, (y, given, keys) in cases.items():
            fit = su.fit("ln", su.Recording(x, y, dt=DT, **given), **QUICK | keys)
            told.append(f"{name} {test_score(fit):.3f}")
        yield f"A V1 cell under {STIMULI[natural]}, in bits/spike", "; ".join(told)


def conditions() -> Lines:
    """3 min in each. The gain is 1.3, the latency 5 ms, and the other filter a bar away."""
    for change in ("none", "gain", "offset", "latency", "filters"):
        counts, sizes = Counter[str](), []
        for seed in seeds(5000):
            rng, recs = np.random.default_rng(seed), {}
            for name in ("control", "drug"):
                own = change if name == "drug" else "none"
                x = stimulus(rng, (18_000, 4), seed % 2 == 1)
                drive = seen(x, 2.3 if own == "filters" else 1.5)
                drive = ndimage.shift(drive, 0.5) if own == "latency" else drive
                drive = {"gain": 1.3 * drive, "offset": drive + 0.3}.get(own, drive)
                recs[name] = su.Recording(x, rng.poisson(0.3 * softplus(2 * drive - 1)), dt=DT)
            found = su.compare_conditions(
                "nim", recs, excitatory=1, suppressive=0, **QUICK
            ).verdicts
            counts.update(changes(found))
            if change in found:
                sizes.append(found[change]["size"])
        told = ", ".join(f"{key} in {count}" for key, count in counts.items()) or "no change in any"
        size = f"; median size {np.median(sizes):.3g}" if sizes else ""
        yield f"{len(SEEDS)} pairs of conditions, changed in: {change}", f"Finds {told}{size}"


def ribbon_conditions() -> Lines:
    recs = {name: su.read(recording(f"ribbon_{name}")) for name in ("binary", "gaussian")}
    found = su.compare_conditions("nim", recs).verdicts.items()
    told = (
        f"{key} {own['size']:.3g}, {'shown' if own['answer'] else 'not shown'}"
        for key, own in found
    )
    yield "A real bipolar cell, under binary and Gaussian noise", "; ".join(told)


def types() -> Lines:
    """A mosaic of 48: ON, OFF, sustained ON, and ON-OFF."""
    for natural in (False, True):
        rng = np.random.default_rng(SEEDS[0])
        x, drives = stimulus(rng, (30_000, 12), natural), []
        for cell in range(48):
            brisk, sustained = (
                seen(x, place, *course)
                for place in [rng.uniform(1, 10)]
                for course in ((), (0.04, 0))
            )
            drives.append(
                standard([brisk, -brisk, sustained, np.abs(brisk) + 0.3 * brisk][cell % 4])
            )
        rec = su.Recording(x, rng.poisson(0.2 * softplus(2 * np.stack(drives, 1) - 1)), dt=DT)
        found = su.analysis.cell_types(su.fit("network", rec, effort="quick").model, rec)
        index = adjusted_rand_score(np.arange(48) % 4, found.labels)
        yield (
            f"`cell_types` on 48 cells, under {STIMULI[natural]}",
            f"Adjusted Rand index {index:.2f}",
        )


def shared_noise() -> Lines:
    """By the authors' protocol: without the first 200 bins, PSTHs by frame, windows of 25 bins."""
    data = np.load(recording("moving_bars"))
    timing = {"dt": 1 / 60, "upsample": 10, "trial_starts": data["trial_starts"]}
    rec = su.Recording(data["stimulus"], data["counts"], **timing)
    fit = su.fit("network", rec, history=0.04, coupling=0.04, effort="quick", test=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        drawn = su.simulate(fit.model, data["test_stimulus"], trials=200)
    both = [drawn[:, 200:], data["test_counts"][:, 200:]]
    found = (su.analysis.noise_correlations(y, rec.bin_width, 25 * rec.bin_width) for y in both)
    error = np.sqrt(np.square(np.subtract(*found)[np.triu_indices(rec.cells, 1)]).mean())
    psths = [y.mean(0).reshape(-1, rec.upsample, rec.cells).sum(1) for y in both]
    rates = psths[0].sum(0) / psths[1].sum(0)
    ran_away = any("ran away" in str(warning.message) for warning in caught)
    yield (
        "200 trials of a quick `network` with history and coupling, on `moving_bars.npz`",
        f"Noise correlations: RMS error {error:.3f}. "
        f"PSTH correlation {su.analysis.correlation(*psths).mean():.3f}. "
        f"Rates {rates.min():.2f} to {rates.max():.2f} of the recorded. "
        f"{'Some trials' if ran_away else 'No trial'} ran away",
    )


ROWS = (
    population,
    covariates,
    hard_gains,
    gaze,
    conditions,
    ribbon_conditions,
    types,
    shared_noise,
)
