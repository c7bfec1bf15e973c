"""Plots. Each takes an optional Matplotlib `ax`, draws on it or on a new one, and returns it."""

# ruff: noqa: F401 (each import is a public name)

from subunits.report.plots.comparisons import condition_fields, conditions, ranking, search
from subunits.report.plots.experiments import local_component, stimulus, tuning
from subunits.report.plots.inputs import covariate, covariate_filter, decoded, partition
from subunits.report.plots.responses import (
    conductances,
    noise_correlations,
    nonlinearity,
    output,
    prediction,
    raster,
    surface,
    voltage,
)
from subunits.report.plots.structure import (
    coupling,
    eigenvalues,
    filter_image,
    history,
    indicator,
    kernel,
    outlines,
    pooling,
    pscs,
    time_course,
)
from subunits.report.plots.style import EXCITATION, SUPPRESSION, faint

__all__ = sorted(name for name, value in globals().items() if callable(value) or name.isupper())
