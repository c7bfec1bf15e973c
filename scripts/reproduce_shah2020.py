"""Clustering finds local subunits that tile the field: bipolar cells, or groups of them."""

import numpy as np
from reproducing import as_published, cosines, scores, sheet

import subunits as su

figure, axes = sheet(2, 3)
paper = as_published("clustering") | {"window": 10 / 60}
rec = su.datasets.parasol()
fits = {f"N = {n}": su.fit("clustering", rec, subunits=n, **paper) for n in (1, 2, 4, 8, 12)}
scores("Parasol cell, coarse pixels", fits, axes[0, 0])
four = fits["N = 4"].model
su.plots.outlines(four, rec, axes[0, 1]).set_title("Four subunits")
local = su.analysis.locality(four.filters())
spacing = su.analysis.neighbour_spacing(su.analysis.fit_gaussians(four.filters()), normalised=True)
print(f"misfit of Gaussians {local.error:.4f}, of controls {np.median(local.controls):.4f}")
print(f"neighbours lie {spacing.round(2)} diameters apart")

cones = su.datasets.parasol(3600, resolution="cone")
fine = su.fit("clustering", cones, subunits=12, **paper).model
print(f"cone resolution, cosines with the bipolar cells: {np.sort(cosines(cones, fine.filters()))}")
su.plots.outlines(fine, cones, axes[0, 2]).set_title("Cone resolution")

rec = su.datasets.neighbours()
su.plots.outlines(su.fit("clustering", rec, history=0).model, rec, axes[1, 0]).set_title(
    "Neighbours"
)

complex_cell = su.fit(
    "clustering", su.datasets.rust2005(), subunits=8, **as_published("clustering")
)
print("V1 complex cell, the paper's two stages:", complex_cell)
for index, ax in enumerate(axes[1, 1:]):
    su.plots.filter_image(complex_cell.model, index, ax=ax).set_title("V1 complex cell")
figure.savefig("shah2020.png")
