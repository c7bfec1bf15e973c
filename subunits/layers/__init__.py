"""The parts that models are made of. Any filter goes with any nonlinearity."""

from subunits.layers.adaptation import Adaptation
from subunits.layers.base import Inputs, Layer
from subunits.layers.bases import (
    LagBasis,
    RaisedCosineBasis,
    ResampledBasis,
    SineBasis,
    TentBasis,
    WideningBasis,
)
from subunits.layers.behaviour import CovariateCurves, CovariateFilter, Drift
from subunits.layers.centre_surround import CentreSurroundFilters
from subunits.layers.continuous import Gamma, Gaussian
from subunits.layers.convolutional import ConvFilters, Pooling
from subunits.layers.cortical import Conjunctions, NormalisedPooling
from subunits.layers.features import Features
from subunits.layers.filters import Filters, FreeFilters
from subunits.layers.gaze import GazeCalibration
from subunits.layers.indicator import Indicator
from subunits.layers.likelihoods import Likelihood, NegativeBinomial, Poisson
from subunits.layers.link import Link
from subunits.layers.local import LocalReadout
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
from subunits.layers.outputs import (
    ExpOutput,
    LinearOutput,
    PowerOutput,
    SaturatingOutput,
    SoftplusOutput,
)
from subunits.layers.preprocess import Preprocess
from subunits.layers.psc import PSC, DivisiveGain
from subunits.layers.quadratic import SignedSquares, SymmetricForm
from subunits.layers.readout import FieldReadout, Reader, Readout
from subunits.layers.resampled import Resampled
from subunits.layers.separable import SeparableFilters
from subunits.layers.stack import PictureFilters, Stack
from subunits.layers.terms import Coupling, Covariates, SpikeHistory

__all__ = [
    "PSC",
    "Adaptation",
    "CentreSurroundFilters",
    "Conjunctions",
    "ConvFilters",
    "Coupling",
    "CovariateCurves",
    "CovariateFilter",
    "Covariates",
    "DivisiveGain",
    "Drift",
    "ExpOutput",
    "Exponential",
    "Features",
    "FieldReadout",
    "Filters",
    "FreeFilters",
    "Gamma",
    "Gaussian",
    "GazeCalibration",
    "Indicator",
    "Inputs",
    "LagBasis",
    "Layer",
    "Likelihood",
    "Linear",
    "LinearOutput",
    "Link",
    "LocalReadout",
    "Membrane",
    "Membranes",
    "MonotoneTents",
    "NegativeBinomial",
    "NormalisedPooling",
    "PictureFilters",
    "Poisson",
    "Pooling",
    "PowerOutput",
    "Preprocess",
    "RaisedCosineBasis",
    "Reader",
    "Readout",
    "Rectified",
    "Resampled",
    "ResampledBasis",
    "SaturatingOutput",
    "SeparableFilters",
    "SignedSquares",
    "SineBasis",
    "Softplus",
    "SoftplusOutput",
    "SpikeHistory",
    "Squared",
    "Stack",
    "SymmetricForm",
    "TentBasis",
    "Tents",
    "WideningBasis",
]
