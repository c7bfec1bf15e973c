"""The parts that models are made of. Any filter goes with any nonlinearity."""

# ruff: noqa: F401 (each import is a public name)

from subunits.layers.base import Inputs, Layer
from subunits.layers.bases import (
    EventBasis,
    LagBasis,
    RaisedCosineBasis,
    ResampledBasis,
    SineBasis,
    TentBasis,
    WideningBasis,
)
from subunits.layers.continuous import Gamma, Gaussian
from subunits.layers.convolutional import ConvFilters, Pooling
from subunits.layers.coupling import CentredCoupling
from subunits.layers.dynamics import PSC, Adaptation, DivisiveGain, Membrane, Membranes
from subunits.layers.effects import Effect
from subunits.layers.features import Features
from subunits.layers.filters import Filters, FreeFilters
from subunits.layers.likelihoods import Indicator, Likelihood, NegativeBinomial, Poisson
from subunits.layers.link import Link
from subunits.layers.nonlinearities import (
    Exponential,
    Linear,
    MonotoneTents,
    Rectified,
    SignedSquares,
    Softplus,
    Squared,
    SymmetricForm,
    Tents,
)
from subunits.layers.outputs import (
    ExpOutput,
    LinearOutput,
    PowerOutput,
    SaturatingOutput,
    SoftplusOutput,
)
from subunits.layers.pictures import Conjunctions, NormalisedPooling, PictureFilters, Stack
from subunits.layers.preprocess import GazeCalibration, Preprocess
from subunits.layers.readout import FieldReadout, LocalReadout, Reader, Readout
from subunits.layers.resampled import Resampled
from subunits.layers.separable import CentreSurroundFilters, SeparableFilters
from subunits.layers.terms import (
    Coupling,
    CovariateCurves,
    CovariateFilter,
    Covariates,
    Drift,
    SpikeHistory,
)
from subunits.layers.tuning import Categories, CircularSplines, Line, Splines

__all__ = sorted(name for name, value in globals().items() if callable(value))
