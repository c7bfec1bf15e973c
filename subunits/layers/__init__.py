"""The parts that models are made of. Any filter goes with any nonlinearity."""

from subunits.layers.adaptation import Adaptation
from subunits.layers.base import Inputs, Layer
from subunits.layers.bases import LagBasis, RaisedCosineBasis, SineBasis, TentBasis
from subunits.layers.centre_surround import CentreSurroundFilters
from subunits.layers.convolutional import ConvFilters, Pooling
from subunits.layers.filters import FreeFilters, SeparableFilters
from subunits.layers.link import Link
from subunits.layers.membrane import Membrane, Membranes
from subunits.layers.nonlinearities import (
    Exponential,
    Linear,
    MonotoneTents,
    Rectified,
    Softplus,
    Squared,
    Tents,
)
from subunits.layers.outputs import ExpOutput, PowerOutput, SaturatingOutput, SoftplusOutput
from subunits.layers.preprocess import Preprocess
from subunits.layers.psc import PSC, DivisiveGain
from subunits.layers.quadratic import SignedSquares, SymmetricForm
from subunits.layers.readout import Readout
from subunits.layers.terms import Coupling, Covariates, SpikeHistory

__all__ = [
    "PSC",
    "Adaptation",
    "CentreSurroundFilters",
    "ConvFilters",
    "Coupling",
    "Covariates",
    "DivisiveGain",
    "ExpOutput",
    "Exponential",
    "FreeFilters",
    "Inputs",
    "LagBasis",
    "Layer",
    "Linear",
    "Link",
    "Membrane",
    "Membranes",
    "MonotoneTents",
    "Pooling",
    "PowerOutput",
    "Preprocess",
    "RaisedCosineBasis",
    "Readout",
    "Rectified",
    "SaturatingOutput",
    "SeparableFilters",
    "SignedSquares",
    "SineBasis",
    "Softplus",
    "SoftplusOutput",
    "SpikeHistory",
    "Squared",
    "SymmetricForm",
    "TentBasis",
    "Tents",
]
