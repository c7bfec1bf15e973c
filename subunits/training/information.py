"""The information objective (Rajan and Bialek 2013)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from subunits.analysis.triggered import nats_per_spike
from subunits.layers.link import Taming
from subunits.limits import KEPT_VALUES
from subunits.models.feature import FeatureModel
from subunits.training import scoring
from subunits.training.curvature import BlockMatrix
from subunits.training.objective import Objective
from subunits.training.subsets import Batch, Subset

_PIN = 0.3


@torch.no_grad()
def estimate_link(model: FeatureModel, part: Subset) -> None:
    """Set g by Bayes' rule, which makes the model a predictor of rates."""
    x = scoring.signal(model, part, lambda inputs: model.feature(inputs.stimulus))
    counts, showings = (x.new_tensor(each[:, 0]) for each in (part.counts, part.showings))
    model.link.estimate(x, counts, showings)
    model.output.threshold.copy_((showings.sum() / counts.sum()).log())


class Information(Objective):
    """Maximises I = ∫ P(x | spike) log[P(x | spike) / P(x)] dx over the feature's parameters.

    I does not see a feature's scale, so the penalties could shrink that to nothing: a further term
    pins it at 1, and keeps two features apart. Held-out scores use the g of the training data.
    """

    model: FeatureModel

    def likelihood(self, batches: Sequence[Batch], spikes: float) -> Tensor:
        # Of filter outputs beyond the budget, the backward pass computes each batch's again.
        large = self.model.bank.count * sum(b.length for b in batches) > KEPT_VALUES
        features, pooled = [], []
        for batch in batches:
            stimulus, where = batch.inputs.stimulus, batch.where
            if large:
                x = checkpoint(self.model.feature, stimulus, use_reentrant=False)
            else:
                x = self.model.feature(stimulus)
            features.append(x.index_select(1, where))
            pooled.append(torch.cat(batch.pooled()).index_select(1, where))
        x = torch.cat(features, 1)
        taming = Taming.of(x)
        z = taming(x)
        pin = taming.spread.log().square().sum()
        if len(z) > 1:
            pin = pin + (z[0] * z[1]).mean() ** 4
        counts, showings = torch.cat(pooled, 1)
        loss = _PIN * pin - nats_per_spike(z, counts, self.model.link.size, showings)
        loss.backward(inputs=self.free)
        return loss.detach()

    def follow_noise(self) -> None:
        estimate_link(self.model, self.data)
        super().follow_noise()

    def fisher(self, *arguments: Any, **keywords: Any) -> BlockMatrix:
        """Use the Poisson model with the best g, whose likelihood is the information."""
        estimate_link(self.model, self.data)
        return super().fisher(*arguments, **keywords)

    def score(self, subset: Subset) -> float:
        estimate_link(self.model, self.data)
        return super().score(subset)

    def finish(self) -> None:
        estimate_link(self.model, self.data)
        super().finish()
