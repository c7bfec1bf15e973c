"""Delayed suppression explains the precise spikes of a cat LGN cell."""

import numpy as np
from reproducing import fit, scores, sheet, sized
from scipy import signal

import subunits as su

from measures.papers import as_published

CHANGES = {
    "rectified excitation": {"excitation": "rectified", "excitatory": 1},
    "a saturating output": {"output": "saturating"},
    "20 basis functions": {"basis_size": 20},
}

rec = sized(su.datasets.butts2011, lambda: su.datasets.lgn(30, repeats=8))()
fits = {name: fit(name, rec) for name in ("ln", "glm")}
fits["gnm"] = fit("gnm", rec, **as_published("gnm"))
figure, axes = sheet(2, 3)
scores("Cat LGN cell", fits, axes[1, 2])
repeats = rec.excerpt(rec.split.test)
for ax, (name, fitted) in zip(axes[0], fits.items(), strict=True):
    su.plots.prediction(fitted.model, repeats, seconds=0.7, ax=ax).set_title(name, loc="left")
    found = fitted.metrics["repeats"]
    simulated, cell = (1e3 * found[who]["response_time_scale"] for who in ("model", "cell"))
    print(f"  {name}: time scale {simulated:.1f} ms, the cell's {cell:.1f} ms")

model = fits["gnm"].model
su.plots.pscs(model, axes[1, 0])
traces = model.traces(rec.excerpt(rec.split.test[:1]))
excitation, suppression = (
    traces[n][:, 0] - traces[n].mean() for n in ("excitation", "suppression")
)
delay = signal.correlate(suppression, excitation).argmax() - len(excitation) + 1
print(f"suppression follows excitation by {1e3 * delay * rec.bin_width:.1f} ms")
t = np.arange(600, 1400)
axes[1, 1].plot(t * rec.bin_width, excitation[t], color=su.plots.EXCITATION, label="excitation")
axes[1, 1].plot(t * rec.bin_width, suppression[t], color=su.plots.SUPPRESSION, label="suppression")
axes[1, 1].set_xlabel("time (s)")
axes[1, 1].legend()
by_trial = su.analysis.trial_scores(model, repeats)[:, 0]
print(f"the GNM trial by trial: first {by_trial[0]:.2f}, median {np.ma.median(by_trial):.2f}")
for label, change in sized(CHANGES, {}).items():
    print(f"the GNM with {label}: {fit('gnm', rec, **as_published('gnm') | change)}")
surface = fit("stc", rec, dimensions=2, history=0, window=0.133)
plane = su.analysis.project_filters(su.analysis.effective_filters(model), surface.model.filters())
print(f"STA and STC: {surface}; the GNM's filters lie {np.degrees(plane.angles).round()}° off")
figure.savefig("butts2011.png")
