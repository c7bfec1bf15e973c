"""One file for each model, to be read beside its paper."""

# ruff: noqa: F401 (each import is a public name)

from subunits.models.additive import Additive
from subunits.models.base import Model
from subunits.models.cbsm import CBSM
from subunits.models.clustering import Clustering
from subunits.models.conv import Conv
from subunits.models.core import Core
from subunits.models.encoder import Encoder
from subunits.models.energy import Energy
from subunits.models.glm import GLM
from subunits.models.gnm import GNM
from subunits.models.gqm import GQM
from subunits.models.mid import MID
from subunits.models.network import Network
from subunits.models.nim import NIM
from subunits.models.separate import MixedCells, SeparateCells
from subunits.models.sessions import Sessions
from subunits.models.stc import STC

__all__ = sorted(name for name, value in globals().items() if callable(value))
