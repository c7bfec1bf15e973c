"""Small models, compared on data to which neither was fitted."""

import math
from functools import cached_property

import torch
from scipy import stats

from subunits.analysis.scores import BlockScores
from subunits.evaluation.ladder import CONFIRMED, Ladder
from subunits.evaluation.sampling import TEST, TRAIN, VAL, Signals
from subunits.evaluation.significance import LEVEL, MARGIN
from subunits.evaluation.small_models import Rows, SmallModel

_FOLDS, _STEPS = 5, 4  # and the steps of the refit without each
# Nats that the error of each weight costs. It is more in the whole stimulus, where a small model
# must find the subunit's direction by itself.
_COST, _COST_IN_A_SUBSPACE = 0.7, 0.5
_POWER = 0.93  # at each hurdle. An effect of the `detectable` size then clears all in about 80%


class Trial:
    """A ladder of small models, and the data on which they are compared.

    If no fit has `shaped` the signals, each fold is held out in turn. Otherwise the training rows
    would favour what that fit found in their noise, and only the others judge.
    """

    def __init__(
        self, signals: Signals, shaped: bool, tolerance: float, blind: SmallModel | None = None
    ) -> None:
        self.signals, self.shaped = signals, shaped
        self.fitted = signals.within(TRAIN)
        self.apart = signals.within(VAL, TEST) if shaped else signals.within(TEST)
        blind = blind or SmallModel.blind(self.fitted, tolerance)
        self.ladder = Ladder(blind, self.fitted, signals.within(VAL), shaped)
        self._scores: dict[SmallModel, BlockScores] = {}

    def of(self, signals: Signals) -> "Trial":
        """Return the same for other signals in the same rows."""
        return Trial(signals, self.shaped, 0, self.ladder.blind)

    @cached_property
    def _folds(self) -> list[tuple[Rows, Rows]]:
        rows = self.signals.within(TRAIN, VAL)
        held = [rows.blocks % _FOLDS == n for n in range(0 if self.shaped else _FOLDS)]
        usable = [each for each in held if each.any() and not each.all()]
        return [(rows.take(~each), rows.take(each)) for each in usable]

    @cached_property
    def sizes(self) -> torch.Tensor:
        """The spikes in each held-out block; or for a continuous response, the bins."""
        return torch.cat([self._sizes(self.apart), *(self._sizes(held) for _, held in self._folds)])

    def _sizes(self, rows: Rows) -> torch.Tensor:
        each = rows.y if rows.of_counts else 1 / self.signals.rows.weights.min()
        return rows.by_block(rows.weights * each)

    def scores(self, model: SmallModel) -> BlockScores:
        """The model's log likelihood in each held-out block. Only differences have meaning."""
        if model not in self._scores:
            refits = [(model.fitted(rest, _STEPS, _STEPS), held) for rest, held in self._folds]
            pairs = [(model, self.apart), *refits]
            losses = [rows.by_block(version.state(rows).losses) for version, rows in pairs]
            nats, sizes = -torch.cat(losses)[:, None].numpy(), self.sizes[:, None].numpy()
            self._scores[model] = BlockScores(nats, sizes, sizes, 0 * nats)
        return self._scores[model]

    def detectable(self, score: float, weights: float) -> float:
        """The least share of the score that a subunit of so many weights would be shown to add.

        Their errors cost some of it, and a gain of g nats has a variance of 2 (g + weights).
        It must clear a verdict's margin, and any that the ladder sets in the validation rows.
        """
        best, val = self.ladder.best, self.ladder.val
        if not (score > 0 and best.gained > 0):
            return 1.0
        noise, z = best.inflation(self.fitted), float(stats.norm.ppf(_POWER))
        overfit = noise * max(weights, len(val.x)) / best.gained

        def least(size: torch.Tensor, margin: float, errors: float) -> float:
            spread = errors**2 * noise / (score * math.log(2) * float(size.sum()) + 1e-9)
            return margin + spread + math.sqrt(spread**2 + 2 * spread * (margin + overfit))

        t = float(stats.t.isf(LEVEL, max(len(self.sizes) - 1, 1)))
        needed = least(self.sizes, MARGIN, t + z)
        if self.ladder.strict:
            needed = max(needed, least(self._sizes(val), CONFIRMED, z))
        return min(1.0, needed + overfit * (_COST_IN_A_SUBSPACE if self.shaped else _COST))
