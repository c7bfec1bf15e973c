"""Figures for spatial subunits in docs/results.md: python scripts/measure_spatial.py [row ...]."""

import numpy as np
from measuring import run, salamander, score_on, share_of_truth, train, worst_cosine

import subunits as su
from subunits.datasets.simulated import filtered, softplus, softplus_rate, unit


def five_subunits() -> None:
    for seed in range(10):
        rec = su.datasets.five_subunits(seed=seed)
        fit = su.fit("clustering", rec, seed=seed)
        print(
            f"seed {seed}: {fit.model.bank.count} subunits, worst cosine "
            f"{worst_cosine(fit, rec):.3f}, {share_of_truth(fit, rec):.1%} of the truth, "
            f"{fit.metrics['fit_seconds']:.1f} s",
            flush=True,
        )


def priors() -> None:
    """A tenth of the data. Scores are on a long new recording, and means over five seeds."""
    new, fixed = su.datasets.five_subunits(seed=99), {"subunits": 5, "history": 0}
    fixed |= {"smooth_space": 0, "ridge": 0, "window": new.dt}
    recs = [su.datasets.five_subunits(120, seed) for seed in range(5)]
    for name, off in {"LNL1": ["l1"], "L1": ["lnl1"], "none": ["l1", "lnl1"]}.items():
        fits = [su.fit("clustering", rec, **fixed, **dict.fromkeys(off, 0)) for rec in recs]
        print(f"{name}: {np.mean([score_on(fit.model, new) for fit in fits]):.3f}", flush=True)


def neighbours() -> None:
    rec, new = su.datasets.neighbours(), su.datasets.neighbours(seed=99)
    for total in (8, 12, 16):
        joint = su.fit("clustering", rec, subunits=total, history=0)
        apart = su.fit("clustering", rec, subunits=total // 4, history=0, population=False)
        scores = [score_on(fit.model, new) for fit in (joint, apart)]
        print(f"{total} subunits: joint {scores[0]:.3f}, separate {scores[1]:.3f}", flush=True)


def unequal_subunits(frames: int, seed: int) -> su.Recording:
    """Nine rectified Gaussian subunits on a grid, each stretched along its own direction."""
    places, rng = np.indices((10, 10)).reshape(2, -1).T, np.random.default_rng(seed)
    filters = []
    for n, centre in enumerate(2.5 + 2 * np.array(list(np.ndindex(3, 3)))):
        angle = 2.4 * n
        axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        filters.append(np.exp(-np.square((places - centre) @ axes / [1.25, 0.7]).sum(1) / 2))
    stimulus = rng.standard_normal((frames, 10, 10), np.float32)
    drive = softplus(4 * filtered(stimulus, unit(np.array(filters))[:, None]) - 4).sum(1)
    return su.Recording(stimulus, rng.poisson(softplus_rate(drive, 0.2)), dt=1 / 30)


def convolutional_or_free() -> None:
    new = unequal_subunits(50_000, 99)
    for frames in (3_000, 200_000):
        rec, shared = unequal_subunits(frames, 0), {"history": 0, "window": 1 / 30}
        conv = su.fit("conv", rec, excitatory=1, suppressive=0, **shared)
        free = su.fit("nim", rec, excitatory=9, suppressive=0, **shared)
        scores = [score_on(fit.model, new) for fit in (conv, free)]
        print(f"{rec.counts.sum()} spikes: convolutional {scores[0]:.3f}, free {scores[1]:.3f}")


def rust2005() -> None:
    data = "data=rust2005 model.history=0"
    train(f"model=clustering {data} model.subunits=8")
    train(f"model=conv {data} model.excitatory=1 model.suppressive=1")
    train(f"model=conv {data} model.excitatory=2 model.suppressive=2 model.divisive=1")


def liu2017() -> None:
    for model in ("clustering", "nim", "conv"):
        salamander(f"model={model}")


def null_stimulus() -> None:
    white = su.datasets.five_subunits()
    fits = {name: su.fit(name, white, history=0) for name in ("ln", "clustering")}
    noise = np.random.default_rng(1).choice([-1.0, 1.0], (9_000, 8, 8))
    null = su.analysis.null_stimulus(noise, fits["ln"].model.filters()[:, 0], (-2, 2), True, True)
    print(
        f"linear response left {null.response[0]:.2%}, variances off by {null.variance_error:.2%}"
    )
    rec = su.datasets.five_subunits(stimulus=null.stimulus / 255 * 4 - 2)
    truth = su.analysis.bits_per_spike(rec.truth.rate * rec.dt, rec.counts)
    print(f"the cell's true rate carries {truth:.3f} bits/spike")
    for name, fit in fits.items():
        print(name, su.fit(fit.model, rec, tune="scales"))


def fine_tuning() -> None:
    """From white noise to one minute of a stimulus that is correlated in space and weaker."""

    def shown(frames: int, seed: int) -> su.Recording:
        noise = np.random.default_rng(seed).normal(size=(frames, 8, 8))
        movie = 0.5 * (noise + 0.7 * np.roll(noise, 1, 1))
        # The cell adapts: its gain rises at the lower contrast.
        counts = su.datasets.five_subunits(seed=seed, stimulus=1.6 * movie).counts
        return su.Recording(movie, counts, dt=1 / 30)

    source = su.fit("clustering", su.datasets.five_subunits(), history=0).model
    minute, new = shown(1_800, 1), shown(36_000, 2)
    models = {
        "untouched": source,
        "fine-tuned": su.fit(source, minute).model,
        "from scratch": su.fit("clustering", minute, history=0).model,
    }
    print(", ".join(f"{name} {score_on(model, new):.3f}" for name, model in models.items()))


if __name__ == "__main__":
    run(
        five_subunits,
        priors,
        neighbours,
        convolutional_or_free,
        null_stimulus,
        fine_tuning,
        rust2005,
        liu2017,
    )
