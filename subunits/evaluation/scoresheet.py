"""All the scores of one part of the data, and the measures that only some fits have."""

from collections.abc import Iterator, Sequence

from subunits.analysis.agreement import UNDEFINED
from subunits.analysis.bootstrap import BlockScores
from subunits.analysis.energies import pooled_information
from subunits.analysis.precision import repeat_metrics
from subunits.data.recording import Recording, Spans
from subunits.evaluation.agreement import Agreement, agreement_scores
from subunits.evaluation.scores import Metrics, mean_score, score
from subunits.io.records import gain
from subunits.layers import Gaussian
from subunits.models import Encoder, Model
from subunits.models.feature import FeatureModel
from subunits.training import scoring
from subunits.training.subsets import Subset

_NAMED_CELLS = 8


class Scoresheet:
    """`mean` and `cells`, over some subsets that each have their own model."""

    def __init__(self, models: Sequence[Model], parts: Sequence[Subset]) -> None:
        pairs = list(zip(models, parts, strict=True))
        block_scores = BlockScores.joined(
            [scoring.block_scores(model, part) for model, part in pairs]
        )
        cells = models[0].cells
        mean, *each = agreement_scores(
            [Agreement.of(*pair) for pair in pairs], cells, block_scores.spiking
        )
        self.mean = score(block_scores) | mean
        self.cells = [score(block_scores.cell(cell)) | own for cell, own in enumerate(each)]

    def undefined(self, names: Sequence[str]) -> Iterator[str]:
        """A sentence for the first score that some cells lack."""
        if gain(self.mean) is None:
            return
        for key, cause in UNDEFINED.items():
            each = zip(names, self.cells, strict=True)
            if lacking := [name for name, own in each if own.get(key, 0) is None]:
                listed = ", ".join(lacking[:_NAMED_CELLS])
                if len(lacking) > _NAMED_CELLS:
                    listed += ", …"
                whose = f" of {len(lacking)} cell(s) ({listed})" if len(names) > 1 else ""
                yield f"The test {key}{whose} is undefined, and left out: {cause}."
                return


def further_measures(model: Model, train: Subset, test: Subset, seed: int) -> list[Metrics]:
    """For each cell."""
    repeats = repeat_metrics(model, test.rec, test.spans, seed) or [{}] * model.cells
    found: list[Metrics] = [{"repeats": measures} if measures else {} for measures in repeats]
    likelihood = model.likelihood
    for cell, own in enumerate(found):
        own["likelihood"] = {"name": likelihood.name}
        if likelihood.has_noise:
            own["likelihood"]["dispersion"] = float(likelihood.dispersion[cell])
        if isinstance(likelihood, Gaussian):
            own["likelihood"]["polarity"] = 1 if likelihood.scale[cell] > 0 else -1
        if dye := likelihood.indicator:
            own["likelihood"] |= {"rise": float(dye.rise[cell]), "decay": float(dye.decay[cell])}
    if isinstance(model, FeatureModel) and train.rec.spiking:
        parts = {"train": train, "test": test}
        found[0]["information"] = {name: _information(model, p) for name, p in parts.items()}
    return found


def _information(model: FeatureModel, part: Subset) -> float | None:
    if not part.spikes:
        return None
    x = (
        scoring.signal(model, part, lambda inputs: model.feature(inputs.stimulus))
        .T.cpu()
        .double()
        .numpy()
    )
    return pooled_information(x, part.counts[:, 0], part.showings[:, 0], model.link.size)


def scores_on(model: Encoder, rec: Recording, spans: Spans) -> Metrics:
    """Over these frames, as a mean over cells. Each cell's own are under `cells`."""
    sheets = [
        Scoresheet([part], [Subset.scored_by(part, own, spans)]) for part, own in model.over(rec)
    ]
    cells = [cell for sheet in sheets for cell in sheet.cells]
    return (sheets[0].mean if len(sheets) == 1 else mean_score(cells)) | {"cells": cells}
