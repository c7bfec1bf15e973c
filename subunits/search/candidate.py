"""A model that is in the running, with its validation score."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.models import Model
from subunits.training.penalties import Strengths
from subunits.training.stages import Stage
from subunits.training.subsets import Subset, cell_weights

WEAK = 0.3  # the size of a new part beside fitted ones: it does little harm, yet has a gradient
REFIT = Stage("refit", precision=2)
_CHUNKS = 40  # stretches of validation data, taken as independent when candidates are compared
_LEAST = 5  # of them, for a response that changes slowly


@dataclass(frozen=True)
class Candidate:
    """One model for each fold, all of one form and under the same penalties."""

    models: Sequence[Model]
    strengths: Strengths
    choices: dict[str, Any] = field(default_factory=dict)  # settings that it stands for
    gains: NDArray = field(default_factory=lambda: np.zeros(0))  # bits/spike, by chunk
    converged: bool = True  # false from a stage that ran out of steps, until one makes up for it
    refit: Sequence[Stage] = (REFIT,)  # how to continue it on more data

    @property
    def model(self) -> Model:
        return self.models[0]

    @property
    def score(self) -> float:
        """Validation bits/spike."""
        return float(self.gains.sum())

    def lead_over(self, other: "Candidate") -> tuple[float, float]:
        """The paired difference in score, and its standard error."""
        difference = self.gains - other.gains
        return float(difference.sum()), float(difference.std() * math.sqrt(len(difference)))

    def beats_a_constant(self) -> bool:
        return self.score > 2 * self.gains.std() * math.sqrt(len(self.gains))

    def choosing(self, **choices: Any) -> "Candidate":
        return replace(self, choices=self.choices | choices)

    def under(self, **strengths: float) -> "Candidate":
        return replace(self, strengths={**self.strengths, **strengths})


def settled(before: Candidate, stages: Sequence[Stage], converged: bool) -> bool:
    """After these stages. Only one that takes the filters to the end makes up for earlier ones."""
    decisive = any(stage.moves_filters(before.model) and not stage.stops_early for stage in stages)
    return converged and (decisive or before.converged)


def held_out_gains(models: Sequence[Model], parts: Sequence[Subset | None]) -> NDArray:
    """Bits/spike, shared out among stretches of the parts. Each part has its own model."""
    pairs = [(model, part) for model, part in zip(models, parts, strict=True) if part]
    weights = cell_weights(np.sum([part.by_cell for _, part in pairs], 0))
    gains = np.concatenate([part.gains(model) @ weights for model, part in pairs])
    memory = max(part.memory for _, part in pairs)
    chunks = _CHUNKS if memory == 1 else int(np.clip(len(gains) / (2 * memory), _LEAST, _CHUNKS))
    edges = np.unique(np.linspace(0, len(gains), chunks, endpoint=False).astype(int))
    return np.add.reduceat(gains, edges)
