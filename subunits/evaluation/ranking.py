"""Cross-validated scores of several models on the same bins, and their ranking."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg

from subunits.analysis.bootstrap import BlockScores, estimate
from subunits.data.recording import Recording
from subunits.evaluation.scores import Metrics, score
from subunits.fitting.sessions import Data, recordings
from subunits.io.records import gain
from subunits.models import Encoder
from subunits.training import scoring
from subunits.training.subsets import Subset

_FIT_SCATTER = 0.005  # of the score: seeds of one model differ so, and no interval covers that


def held_out(models: Sequence[Sequence[Encoder]], folds: Sequence[Data]) -> list[BlockScores]:
    """For each list of models, one for each fold: its scores on the bins that all can predict."""
    by_session = []
    for name in recordings(folds[0]):
        if name is None or all(name in model.names for each in models for model in each):  # type: ignore[operator]
            by_fold = [
                _on_common_bins(
                    [model.for_session(name) for model in fitted], recordings(fold)[name]
                )
                for fold, *fitted in zip(folds, *models, strict=True)
            ]
            by_session.append([BlockScores.joined(each) for each in zip(*by_fold, strict=True)])
    return [_of_all_sessions(each) for each in zip(*by_session, strict=True)]


def ranked(scores: Mapping[str, BlockScores]) -> list[Metrics]:
    """A row for each model, the best first, with its paired difference from that one."""
    # Each likelihood has its own constant. Counts take Poisson's, and others the best.
    constants = [s.constant for s in scores.values() if s.constant is not None and not s.spiking]
    constant = max(constants, key=np.sum, default=None)
    scores = {label: each._replace(constant=constant) for label, each in scores.items()}
    rows = [{"model": label, **score(each)} for label, each in scores.items()]
    rows.sort(key=lambda row: -gain(row))
    margin = _FIT_SCATTER * abs(gain(rows[0]))
    for row in rows:
        row["behind"], row["behind_interval"] = estimate(
            scores[rows[0]["model"]], scores[row["model"]]
        )
        row["distinguishable"] = row["behind_interval"][0] > margin
    return rows


def _on_common_bins(models: Sequence[Encoder], rec: Recording) -> list[BlockScores]:
    assert rec.split is not None
    scorings = [(part.memory, part.learns_onsets) for model in models for part in model.parts()]
    seen = [model.parts()[0].preprocess.prepare(rec) for model in models]
    within = np.all([each.usable for each in seen], 0)
    found = []
    for model, prepared in zip(models, seen, strict=True):
        test, parts = Subset.common(prepared, rec.split.test, scorings, within), model.parts()
        # All on the blocks of the whole, so that they can stand side by side.
        cells = [test] if len(parts) == 1 else map(test.of_cell, range(len(parts)))
        found.append(BlockScores.joined(list(map(scoring.block_scores, parts, cells)), 1))
    return found


def _of_all_sessions(sessions: Sequence[BlockScores]) -> BlockScores:
    """Each has its own blocks and its own cells."""
    sums = {
        name: linalg.block_diag(*(getattr(session, name) for session in sessions))
        for name in BlockScores._fields[:4]
        if all(getattr(session, name) is not None for session in sessions)
    }
    return BlockScores(**sums, spiking=sessions[0].spiking)
