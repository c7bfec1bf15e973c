"""The parts that models are made of. Any filter goes with any nonlinearity."""

from subunits.layers.base import Inputs, Layer
from subunits.layers.bases import LagBasis, RaisedCosineBasis, TentBasis
from subunits.layers.filters import FreeFilters, SeparableFilters
from subunits.layers.nonlinearities import (
    Exponential,
    Linear,
    MonotoneTents,
    Rectified,
    Softplus,
    Squared,
    Tents,
)
from subunits.layers.outputs import ExpOutput, SaturatingOutput, SoftplusOutput
from subunits.layers.preprocess import Preprocess
from subunits.layers.terms import Coupling, Covariates, SpikeHistory

__all__ = [
    "Coupling",
    "Covariates",
    "ExpOutput",
    "Exponential",
    "FreeFilters",
    "Inputs",
    "LagBasis",
    "Layer",
    "Linear",
    "MonotoneTents",
    "Preprocess",
    "RaisedCosineBasis",
    "Rectified",
    "SaturatingOutput",
    "SeparableFilters",
    "Softplus",
    "SoftplusOutput",
    "SpikeHistory",
    "Squared",
    "TentBasis",
    "Tents",
]
