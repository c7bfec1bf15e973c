"""Figures on experiments in docs/results.md: python scripts/measure_experiments.py [row ...]."""

import warnings
from collections import Counter
from functools import partial

import numpy as np
from measuring import PROTOCOL, cortex, cortex_score, run
from scipy import linalg

import subunits as su
from subunits import analysis, settings
from subunits.datasets.simulated import filtered, softplus

SEED = 4000  # not used in development
PLAIN = {"history": 0, "resamples": 0, "verdicts": False}
PROBES = ("drifting_gratings", "reversing_gratings", "spots", "contrast_steps", "tones")


def v1() -> None:
    rec = su.datasets.v1(seed=SEED)
    true, lags = rec.truth.filters, rec.truth.filters.shape[1]
    ln, nim, network = (su.fit(name, rec, **PLAIN).model for name in ("ln", "nim", "network"))
    best = analysis.most_exciting(ln) - ln.preprocess.mean
    print(f"ln: cosine {analysis.match_filters(ln.filters(), best[None, ::-1])[1][0]:.4f}")

    def drive(shown: np.ndarray) -> np.ndarray:
        return softplus(
            5 * np.einsum("...ls,nls->...n", shown[..., ::-1, :][..., :lags, :], true)
        ).sum(-1)

    best = analysis.most_exciting(nim)
    sta = analysis.sta(rec, len(best) * rec.dt).reshape(1, *best.shape)[:, ::-1]
    rivals = np.concatenate([sta, np.random.default_rng(SEED).normal(size=(10_000, *best.shape))])
    rivals *= np.linalg.norm(best) / np.linalg.norm(rivals, axis=(1, 2), keepdims=True)
    each = drive(rivals)
    print(
        f"true drive: {drive(best):.1f}; the STA {each[0]:.1f}; noise at most {each[1:].max():.1f}"
    )
    axes = analysis.local_fields(network, rec).components[:6]
    padded = np.pad(true, ((0, 0), (0, axes.shape[1] - lags), (0, 0)))
    angles = linalg.subspace_angles(*(k.reshape(6, -1).T for k in (axes, padded)))
    print("the network's local fields: principal cosines", np.cos(angles).round(3))
    t, x = np.ogrid[:200, :24]
    waves = (np.cos(2 * np.pi * (way * x / 6 - t / 9)) for way in (1, -1))
    way = np.argmax([softplus(5 * filtered(wave, true)).mean() for wave in waves])
    found = [analysis.drifting_gratings(m).preferred["direction"] for m in (ln, nim, network)]
    print(f"directions of ln, nim and network: {np.degrees(found)}; the cell's {180 * way}")


def parasol() -> None:
    rec = su.datasets.parasol(seed=SEED)
    for name in ("ln", "clustering"):
        model = su.fit(name, rec, **PLAIN).model
        found = analysis.reversing_gratings(model, spatial_frequency=[0.02, 1 / 3], rec=rec)
        f1, f2 = (own[0, :, 0].max(1) for own in (found.f1, found.f2))
        print(
            f"{name}: F2/F1 at 0.02 and 1/3 cycles/pixel, at the best phase: {(f2 / f1).round(2)}"
        )


def distilling() -> None:
    rec, scores = cortex(), []
    teacher = su.fit("network", rec, history=0, **PROTOCOL)
    for cell in range(5, 105, 10):
        one = rec.cell(cell)
        student = su.distil(teacher, cell, effort="quick").model
        models = teacher.model[cell], student, su.fit("nim", one, **PLAIN, **PROTOCOL).model
        scores.append(
            [
                cortex_score(m.predict(rec.stimulus.reshape(20, -1, 34)).reshape(-1, 1), [cell])[0]
                for m in models
            ]
        )
        print(cell, np.round(scores[-1], 3), flush=True)
    print(
        "CCnorm of the network, the distilled NIM and the direct one:", np.mean(scores, 0).round(3)
    )


def everything() -> None:
    """Each model, as built, on each simulated cell."""
    public, outcomes = ("rust2005", "butts2011"), Counter[str]()
    names = [name for name in settings.options("model") if name != "auto"]
    for data in (name for name in su.datasets.__all__ if name not in public):
        make = getattr(su.datasets, data)
        rec = make(
            **{"colour_pictures": {"pictures": 200}, "auditory": {}}.get(data, {"duration": 60})
        )
        for name in names:
            try:
                model = su.build(name, rec)
            except su.InputError:
                outcomes["models that say why they do not apply"] += 1
                continue
            calls = [partial(getattr(analysis, probe), model) for probe in PROBES]
            calls += [
                partial(analysis.most_exciting, model),
                partial(analysis.local_fields, model, rec, 0, 50),
            ]
            for call in calls:
                try:
                    found = call()
                except su.InputError:
                    outcomes["experiments that say why they do not apply"] += 1
                else:
                    values = getattr(found, "fields", getattr(found, "courses", found))
                    outcomes[
                        "run" if np.isfinite(values).all() else f"NOT FINITE: {name}, {data}"
                    ] += 1
        print(data, dict(outcomes), flush=True)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=su.SubunitsWarning):
        run(v1, parasol, distilling, everything)
