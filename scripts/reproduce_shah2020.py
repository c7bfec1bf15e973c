"""Clustering finds local subunits that tile the field: bipolar cells, or groups of them."""

import numpy as np
from reproducing import cosines, fit, scores, sheet, sized

import subunits as su
from subunits.datasets.simulated import filtered

from measures.papers import as_published

figure, axes = sheet(2, 3)
paper = as_published("clustering") | {"window": 10 / 60}
rec = su.datasets.parasol(**sized({}, {"duration": 100}))
sizes = sized((1, 2, 4, 8, 12), (1, 2))
fits = {f"N = {n}": fit("clustering", rec, subunits=n, **paper) for n in sizes}
scores("Parasol cell, coarse pixels", fits, axes[0, 0])

# As in the paper: random starts and no prior. A cell with no subunits is the control.
unbiased = paper | {"start": "random", "lnl1": 0, "l1": 0, "smooth_space": 0, "smooth_time": 0}
drive = filtered(rec.stimulus, rec.truth.filters.sum(0, keepdims=True))
counts = np.random.default_rng(0).poisson(rec.counts.mean() * np.exp(drive / drive.std() - 0.5))
for label, cell in {
    "no subunits": su.Recording(rec.stimulus, counts, dt=rec.dt),
    "parasol": rec,
}.items():
    four = fit("clustering", cell, subunits=4, **unbiased).model
    maps = four.within_crop().filters()
    local = su.analysis.locality(maps, sized(99, 3))
    spacing = 2 * su.analysis.neighbour_spacing(su.analysis.fit_gaussians(maps), normalised=True)
    print(
        f"{label}: misfit of Gaussians {local.error:.4f}, of controls "
        f"{np.median(local.controls):.4f}, p = {local.p_value:.2f}; "
        f"neighbours {spacing.round(1)} σ apart"
    )
su.plots.outlines(four, rec, axes[0, 1]).set_title("Four subunits")
five = fit("clustering", rec, subunits=5, **unbiased).model
print(
    "the parents of five subunits among four:",
    su.analysis.trace_split(four.filters(), five.filters()),
)

cones = su.datasets.parasol(sized(3600, 100), resolution="cone")
fine = fit("clustering", cones, subunits=sized(12, 2), **paper).model
print(f"cone resolution, cosines with the bipolar cells: {np.sort(cosines(cones, fine.filters()))}")
su.plots.outlines(fine, cones, axes[0, 2]).set_title("Cone resolution")

rec = su.datasets.neighbours(**sized({}, {"duration": 60}))
together = fit("clustering", rec, history=0, subunits=sized("auto", 4)).model
su.plots.outlines(together, rec, axes[1, 0]).set_title("Neighbours")

rec = sized(su.datasets.rust2005, lambda: su.datasets.v1(30))()
complex_cell = fit("clustering", rec, subunits=sized(8, 2), **as_published("clustering"))
print("V1 complex cell, the paper's two stages:", complex_cell)
for index, ax in enumerate(axes[1, 1:]):
    su.plots.filter_image(complex_cell.model, index, ax=ax).set_title("V1 complex cell")
figure.savefig("shah2020.png")
