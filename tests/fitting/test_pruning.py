import numpy as np
import pytest
import torch

import subunits as su
from subunits import layers
from subunits.data.splits import split_recording
from subunits.evaluation.lesions import judge_subunits
from subunits.fitting.recipes.common import OUTPUT
from subunits.fitting.recipes.mirroring import face_forward, turn_round
from subunits.fitting.recipes.sizes import prune_signed
from subunits.fitting.recipes.upstream import with_tents
from subunits.fitting.search.candidate import Candidate
from subunits.fitting.search.folds import Search
from subunits.fitting.search.task import KnownData, Task
from subunits.models.base import Scoring
from subunits.settings import defaults, override
from subunits.training.stages import Stage

TRUE = 2 * torch.eye(4)[:3]


@pytest.fixture
def search():
    """A cell that sums three of four pixels, each rectified."""
    rng = np.random.default_rng(0)
    stimulus = rng.normal(size=(30_000, 4))
    rate = np.logaddexp(0, np.maximum(stimulus @ TRUE.numpy().T, 0).sum(1) - 3)
    rec = su.Recording(stimulus, rng.poisson(rate), dt=0.01)
    settings = override(defaults("model", "nim"), {"excitatory": 3}, "nim")
    return Search.of(Task(KnownData(rec, split_recording(rec, 0.2, 0.1)), settings), Scoring(1))


def trained_from(search, filters, signs):
    def build():
        bank = layers.FreeFilters(len(signs), (4,), layers.TentBasis(0.02, 0.01, size=2))
        bank.assign(bank.basis.project(torch.stack([filters, 0 * filters], 1)))
        preprocess, output = layers.Preprocess((4,), 0.01), layers.SoftplusOutput()
        return su.models.NIM(preprocess, bank, layers.Rectified(), signs, output)

    return Candidate.start(search, build()).train(Stage("filters"))


@pytest.mark.parametrize("learned", [False, True])
def test_subunits_fitted_back_to_front_are_turned_round(search, learned):
    filters = torch.stack([TRUE[0], -TRUE[1], -TRUE[2], -TRUE[1] - TRUE[2]])
    start = trained_from(search, filters, [1, 1, 1, -1])
    if learned:
        start = with_tents(start).train(OUTPUT)
    assert (start.model.filters()[[1, 2], 0, [1, 2]] < 0).all()
    model = prune_signed(start, other_start=turn_round).model
    assert model.signs == [1, 1, 1]
    assert su.analysis.match_filters(TRUE.numpy()[:, None], model.filters())[1].min() > 0.98


def test_a_dead_subunit_goes_even_when_the_fit_before_had_a_lucky_score(search):
    start = trained_from(search, torch.cat([TRUE, torch.zeros(1, 4)]), [1, 1, 1, -1])
    start.gains[:] *= 1.05
    assert prune_signed(start, other_start=turn_round).model.signs == [1, 1, 1]


def test_a_subunit_that_only_cancels_a_part_of_another_is_not_stable(search):
    winner, fold = trained_from(search, TRUE, [1, 1, 1]), search.folds[0]
    model = winner.model
    model.keep([0, 1, 2, 0])
    model.w[0, 3] = -1
    model.amplify(torch.tensor([1.5, 1, 1, 0.5]))  # the same rate as before
    judged = judge_subunits(model, fold.train, fold.val, np.ones(4), most=3)
    assert [subunit["stable"] for subunit in judged] == [True, True, True, False]


def test_a_saturating_suppressive_subunit_is_reported_as_its_excitatory_mirror_image(search):
    search = search.under(excitatory="auto")
    true = with_tents(trained_from(search, TRUE, [1, 1, 1])).train(OUTPUT)
    rate, turns = true.model.predict(search.rec), torch.tensor([1.0, 1, -1])
    assert face_forward(true) is true
    true.model.upstream.mirror(turns < 0)
    true.model.bank.amplify(turns)
    true.model.w *= turns
    np.testing.assert_allclose(true.model.predict(search.rec), rate, rtol=1e-3, atol=1e-3)
    found = face_forward(true)
    assert found.model.signs == [1, 1, 1] and found.choices["suppressive"] == 0
    assert found.model.filters()[2, 0, 2] > 0
    np.testing.assert_allclose(found.model.predict(search.rec), rate, rtol=0.02, atol=1e-3)


@pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")
@pytest.mark.parametrize("seed", [1, 4])
def test_a_cell_of_one_filter_is_not_given_it_reversed_and_as_suppression(seed):
    rng, course = np.random.default_rng(seed), [0, 0.5, 0.7, 0.2, -0.3, -0.3]
    x = rng.choice([-1.0, 1.0], (5000, 4))
    rate = 0.25 * np.logaddexp(0, 2 * np.convolve(x[:, 1], course)[:5000] - 0.5)
    rec = su.Recording(x, rng.poisson(rate), dt=0.02)
    model = su.fit("nim", rec, effort="quick", window=0.16, history=0).model
    assert model.signs == [1]
    assert np.corrcoef(model.filters()[0, :6, 1], course)[0, 1] > 0.9
