"""One file for each model, to be read beside its paper."""

from subunits.models.base import Model
from subunits.models.glm import GLM
from subunits.models.gqm import GQM
from subunits.models.nim import NIM
from subunits.models.separate import SeparateCells

__all__ = ["GLM", "GQM", "NIM", "Model", "SeparateCells"]
