"""Maximising information recovers quadratic kernels under stimuli that are far from Gaussian."""

import warnings

from reproducing import fit, sheet, sized

import subunits as su

from measures.papers import agreement, stc_kernel


def kernel_error(size: int, spikes_a_parameter: float, seed: int) -> float:
    spikes = spikes_a_parameter * size * (size + 1) / 2
    rec = su.datasets.random_kernel(spikes / 5, seed, size)
    settings = {"form": "full", "linear": False, "window": rec.dt, "history": 0, "folds": 1}
    with warnings.catch_warnings(action="ignore"):  # few spikes are the point here
        kernel = su.fit("energy", rec, **settings, test=0).model.kernel()
    return 1 - agreement(kernel, rec.truth.details["kernel"])


figure, axes = sheet(2, 3)
rec = su.datasets.random_kernel(**sized({}, {"duration": 200}))
true = rec.truth.details["kernel"]
found = fit("energy", rec, form="full", start="random", history=0).model.kernel()
print(f"a random kernel from a random start: {agreement(found, true):.4f}")
for ax, (name, kernel) in zip(
    axes[0], {"information": found, "STC": stc_kernel(rec)}.items(), strict=False
):
    ax.plot(true.ravel(), kernel.ravel(), "k.")
    ax.set(xlabel="true entry", ylabel=f"found by {name}")

ratios = sized((3, 10, 30, 100), (10,))
for size in sized((5, 10, 20), (5,)):
    axes[0, 2].loglog(ratios, [kernel_error(size, n, 0) for n in ratios], "o-", label=f"D = {size}")
axes[0, 2].set(xlabel="spikes for each parameter", ylabel="1 − correlation")
axes[0, 2].legend()

rec = su.datasets.auditory(duration=sized(30, 2))
model = fit("energy", rec, bumps=20, window=0.005, history=0, effort="quick").model
print(f"auditory, 20 × 20 bumps: {agreement(model.kernel(), rec.truth.details['kernel']):.3f}")
su.plots.kernel(model, axes[1, 0])
lags, frequencies, values = su.analysis.spectrotemporal_sensitivity(model.kernel(), rec.dt)
axes[1, 1].pcolormesh(lags, frequencies, values.T)
axes[1, 1].set(xlabel="lag (s)", ylabel="Hz")

rec = su.datasets.complex_cell(**sized({"size": 16}, {"size": 8, "duration": 100}))
model = fit("energy", rec, rank=2, history=0, effort="quick").model
su.plots.filter_image(model, 0, ax=axes[1, 2]).set_title("Complex cell")
figure.savefig("rajan2013.png")
