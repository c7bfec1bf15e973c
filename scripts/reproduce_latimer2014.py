"""Conductances are recovered from spikes, and make a cell adapt to contrast."""

import numpy as np
from reproducing import fit, scores, sheet, sized

import subunits as su

from measures.papers import as_published

figure, axes = sheet(2, 2)
rec = su.datasets.parasol_conductance(sized(180, 6))
new = su.datasets.parasol_conductance(sized(30, 3), seed=1)
shared = {"window": 0.15, "history": 0.03, "effort": "quick"}
linear = {"output": "exp", "basis": "cosine", "basis_size": 12, **shared}
fits = {
    "glm": fit("glm", rec, **linear),
    "cbsm": fit("cbsm", rec, **shared, **as_published("cbsm")),
}
scores("Simulated parasol cell", fits, axes[0, 0])
model, true = fits["cbsm"].model, new.truth.details["conductances"]
match = su.analysis.compare_conductances(model.conductances(new), true)
print(f"r² of the conductances on a new stimulus, from 3 min: {match.r2.round(3)}")
su.plots.conductances(model, new, 1, axes[0, 1])
axes[0, 1].plot(np.arange(20_000) * new.bin_width, true[:20_000] / match.scale, "k:", linewidth=0.8)
su.plots.voltage(model, new, 1, axes[1, 0])

for contrast in sized((0.25, 0.5, 1, 2), (1,)):
    cell = su.datasets.parasol_conductance(sized(120, 6), contrast=contrast)
    kernel = fit("glm", cell, **linear).model.filters()[0]
    lags = np.arange(len(kernel)) * cell.bin_width
    axes[1, 1].plot(lags, kernel, label=f"contrast {contrast}")
    # The peak itself sticks to a basis function's, so the latency is the first lobe's centre.
    latency = np.average(lags, weights=kernel.clip(min=0) ** 2 * (lags < 0.07))
    print(f"contrast {contrast}: peak {kernel.max():.4f}, latency {1e3 * latency:.1f} ms")
axes[1, 1].set(xlabel="lag (s)", ylabel="the GLM's filter")
axes[1, 1].legend()
figure.savefig("latimer2014.png")
