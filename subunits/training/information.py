"""The information objective (Rajan and Bialek 2013), as a LightningModule."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from subunits.analysis.energies import nats_per_spike
from subunits.layers.link import Taming
from subunits.models.feature import FeatureModel
from subunits.training.encoding import EncodingModule
from subunits.training.subsets import Batch, Subset

_KEPT_VALUES = 2**26  # filter outputs; beyond this the backward pass computes them again
_PIN = 0.3


@torch.no_grad()
def estimate_link(model: FeatureModel, part: Subset) -> None:
    """Set g by Bayes' rule, which makes the model a predictor of rates."""
    x = part.signal(model, lambda inputs: model.feature(inputs.stimulus))
    counts, showings = (x.new_tensor(each[:, 0]) for each in (part.counts, part.showings))
    model.link.estimate(x, counts, showings)
    model.output.threshold.copy_((showings.sum() / counts.sum()).log())


class InformationModule(EncodingModule):
    """Maximises I = ∫ P(x | spike) log[P(x | spike) / P(x)] dx over the feature's parameters.

    I does not see a feature's scale, so the penalties could shrink that to nothing: a further term
    pins it at 1, and keeps two features apart. Held-out scores use the g of the training data.
    """

    model: FeatureModel

    def __init__(self, model: FeatureModel, **settings: Any) -> None:
        # g is no part of this loss, and is estimated anew whenever a monitor asks for a score.
        super().__init__(model, **settings | {"smooth_link": 0})

    def backpropagate(self, batches: Sequence[Batch], spikes: float) -> Tensor:
        large = self.model.bank.count * sum(b.length for b in batches) > _KEPT_VALUES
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
        loss.backward()
        return loss.detach()

    def curvature(self, batch: Batch) -> tuple[Tensor, Tensor]:
        x, (counts, showings) = self.model.feature(batch.inputs.stimulus), batch.pooled()
        return x, (counts + showings * counts.sum() / showings.sum()) / (2 + x.detach().square())

    def validation_step(self, subset: Subset) -> None:
        estimate_link(self.model, self.data.train)
        super().validation_step(subset)

    def on_train_end(self, *_: Any) -> None:
        estimate_link(self.model, self.data.train)
