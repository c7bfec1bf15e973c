"""The GNM's and CBSM's figures in docs/results.md: python scripts/measure_timing.py [row ...]."""

import time

import numpy as np
from measuring import run, train

import subunits as su


def butts2011() -> None:
    rec = su.datasets.butts2011()
    for model in ("glm", "nim", "gnm", "gnm model.divisive=1", "cbsm"):
        fit = train(f"model={model} data=butts2011")
        repeats = fit.metrics["repeats"]
        agreement = min(repeats["psth_fit"], key=lambda row: abs(row["width"] - 0.001))
        scales = [1e3 * repeats[who]["response_time_scale"] for who in ("model", "cell")]
        gains = su.fit_trial_gains(fit.model, rec, seconds=5)
        su.simulate(fit.model, rec.stimulus[-1200:])
        began = time.perf_counter()
        su.simulate(fit.model, rec.stimulus[-1200:], trials=64)
        print(
            f"  R² at 1 ms {agreement['r2']:.3f}; time scale {scales[0]:.2f} ms, the cell's "
            f"{scales[1]:.2f}; last 5 s {gains.bits_per_spike:.3f} with trial gains, "
            f"{gains.bits_per_spike_without:.3f} without; 64 repeats simulated in "
            f"{time.perf_counter() - began:.3f} s"
        )


def adaptation() -> None:
    rec = su.datasets.lgn(adaptation=0.4)
    gains = su.fit_trial_gains(su.fit("gnm", rec, excitation="linear").model, rec, seconds=5)
    for name in ("excitation", "suppression"):
        found, true = getattr(gains, name), rec.truth.details[name]
        correlation, error = np.corrcoef(found, true)[0, 1], np.abs(found - true).max()
        print(f"{name}: correlation {correlation:.3f}, largest error {error:.3f}")


def parasol() -> None:
    fit = train("model=cbsm data=parasol_conductance")
    new = su.datasets.parasol_conductance(duration=60, seed=1)
    match = su.analysis.compare_conductances(
        fit.model.conductances(new), new.truth.details["conductances"]
    )
    print(f"r² of g_e and g_i on a new stimulus {match.r2.round(3)}, at scale {match.scale:.2f}")


def centre_surround() -> None:
    bank = train("model=gnm data=centre_surround model.filters=centre_surround").model.bank
    truth = su.datasets.centre_surround(duration=10).truth.details
    offsets = np.linalg.norm(bank.position.detach().numpy() - truth["position"], axis=1)
    errors = bank.widths().detach().numpy() / truth["widths"] - 1
    print(f"position off by {offsets.round(3)} pixels; widths off by {errors.round(3).tolist()}")


if __name__ == "__main__":
    run(butts2011, adaptation, parasol, centre_surround)
