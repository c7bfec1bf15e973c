"""Many cells over a wide frame, and steps that suit a GPU."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
import torch
from helpers import assert_equals_twin, randomise
from torch.utils._python_dispatch import TorchDispatchMode

import subunits as su
from subunits import layers, limits
from subunits.analysis.receptive_field import receptive_fields
from subunits.evaluation.scores import Scoresheet
from subunits.kernels.convolution import convolve_rows
from subunits.kernels.membrane import relax
from subunits.kernels.runtime import plain_torch
from subunits.training.objective import Objective
from subunits.training.solvers.averaging import Averaging
from subunits.training.solvers.base import Schedule
from subunits.training.subsets import Subset

SOUNDS = su.datasets.auditory_population(30, cells=3, repeats=2)
MEMBRANES = {"convolutional": False, "adaptation": 0.2, "membranes": True, "subunits": 4}


@pytest.fixture(scope="module")
def retina():
    return su.datasets.retina(300, cells=12, height=56, width=48)


@pytest.mark.slow
def test_a_retina_has_its_types_and_repeats_to_test_on(retina):
    assert retina.stimulus.dtype == np.uint8 and len(set(retina.truth.details["types"])) == 4
    first, *others = (retina.stimulus[slice(*span)] for span in retina.split.test)
    assert len(others) == 9 and all(np.array_equal(first, other) for other in others)


@pytest.mark.slow
def test_fields_are_found_under_a_natural_movie(retina):
    boxes = np.array([each.crop for each in receptive_fields(retina, retina.split.train, 0.4)])
    assert np.median(np.abs(boxes.mean(2) - retina.truth.details["centres"])) < 2
    assert np.median(np.diff(boxes)) < 24


@pytest.mark.parametrize("form", [{}, {"adaptation": 0.1, "membranes": True}])
@pytest.mark.slow
def test_a_cell_reads_near_its_field_and_predicts_alike_on_that_crop(retina, form, tmp_path):
    model = randomise(su.build("network", retina, convolutional=True, window=0.2, **form), 0.05)
    assert isinstance(model.readout, layers.LocalReadout)
    su.save(model, tmp_path / "model.safetensors")
    rec = retina.excerpt(np.array([[0, 100]]))
    rates = su.load(tmp_path / "model.safetensors").predict(rec)
    for cell in (0, 7):
        near = model.around(cell)
        assert near.preprocess.pixels < model.preprocess.pixels / 2
        centre, (low, high) = (
            retina.truth.details["centres"][cell],
            np.array(near.preprocess.crop).T,
        )
        assert (low < centre).all() and (centre < high).all()
        np.testing.assert_allclose(near.predict(rec.cell(cell))[:, 0], rates[:, cell], rtol=1e-3)


def test_a_local_readout_equals_a_whole_one_whose_maps_are_zero_elsewhere(monkeypatch):
    whole = randomise(layers.Readout(3, 2, layers.LagBasis(3, 1), (6, 5), 2))
    local = layers.LocalReadout.of(whole, (3, 2), torch.tensor([[0, 0], [3, 3], [1, 2]]))
    monkeypatch.setattr(whole, "pooling", lambda: local.places().flatten(2))
    x = torch.randn(60, 90)
    torch.testing.assert_close(local(x), whole(x))
    local.corners[1] = 5
    with pytest.raises(IndexError):
        local(x)


@pytest.mark.parametrize(("groups", "filters", "bins"), [(1, 7, 300), (20, 2, 37), (3, 1, 600)])
def test_sums_over_patches_equal_their_twin(groups, filters, bins):
    rows = torch.randint(9, (groups, 1, 1)) + torch.tensor([0, 1, 5])[:, None] + 7 * torch.arange(4)
    x, weight = torch.randn(40, bins), torch.randn(groups, filters, 3, 1)
    assert_equals_twin(lambda x, weight: convolve_rows(x, rows, weight), x, weight)


@pytest.mark.parametrize("bins", [1, 40, 41, 1700])
def test_the_membranes_twin_follows_the_recurrence(bins):
    g, leak = 3 * torch.rand(2, 2, bins, dtype=torch.float64) ** 4, torch.tensor([0.01, 2]).double()
    total, v, due = g.sum(0) + leak[:, None], 0, []
    for t in range(bins):
        rest = (g[0, :, t] - g[1, :, t]) / total[:, t]
        due.append(v := rest + (v - rest) * (-total[:, t]).exp())
    relax_rows = partial(relax, reversals=g.new_tensor([1, -1]))
    torch.testing.assert_close(relax_rows(g, leak), torch.stack(due, 1))
    given = (g[..., :45].requires_grad_(), leak.requires_grad_())
    assert torch.autograd.gradcheck(relax_rows, given, check_forward_ad=True, fast_mode=True)


def _solver(members, history, dropout=0.0):
    torch.manual_seed(0)
    model = su.build("network", SOUNDS, members=members, history=history, window=0.1, **MEMBRANES)
    train = Subset.scored_by(model, SOUNDS, SOUNDS.trials)
    return Averaging(
        Objective(model, train, list(model.parameters()), {}), Schedule(0), dropout=dropout
    )


class _Counted(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = Counter()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.names[function.__name__] += 1
        return function(*arguments, **keywords or {})


@pytest.mark.parametrize("history", [0, 0.05])
@pytest.mark.slow
def test_a_step_on_the_twins_has_few_operations_whatever_the_members(history):
    def last_step(members):
        solver, steps = _solver(members, history, dropout=0.1), []

        def counted(closure):
            with _Counted() as mode:
                solver.optimizer.step(closure)
            steps.append(mode.names)

        solver.round(counted)
        return steps[-1]

    with plain_torch():
        four, ten = last_step(4), last_step(10)
    assert ten.total() <= four.total() <= 700
    assert not {"_local_scalar_dense.default", "nonzero.default", "lift_fresh.default"} & set(four)


@pytest.mark.slow
def test_members_on_one_axis_train_as_they_do_in_turn():
    def trained():
        (solver := _solver(3, 0.05)).round()
        solver.finish()
        return solver

    apart = trained()
    with plain_torch():
        stacked = trained()
    assert stacked.stacked and not apart.stacked
    np.testing.assert_allclose(
        *(each.model.predict(SOUNDS) for each in (stacked, apart)), rtol=0.01
    )


@pytest.mark.slow
def test_much_memory_is_told_first_and_what_cannot_fit_is_refused(retina, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("subunits.pipeline.fit", stop)
    monkeypatch.setattr("subunits.run._MUCH_MEMORY", 5e8)
    with pytest.raises(KeyboardInterrupt):
        su.fit("network", retina, progress=True)
    assert "GB of memory" in capsys.readouterr().err
    monkeypatch.setattr(limits, "memory_size", lambda: 5e8)
    with pytest.raises(su.InputError, match="would need about"):
        su.fit("network", retina)


def test_cells_that_are_scored_in_groups_get_the_scores_of_all_at_once(monkeypatch):
    rec = su.datasets.auditory_population(20, cells=7, repeats=3)
    model = su.build(
        "network", rec, convolutional=False, membranes=False, adaptation=0, window=0.05
    )

    def scores():
        return Scoresheet([model], [Subset.scored_by(model, rec, rec.trials)]).cells

    whole = scores()
    monkeypatch.setattr("subunits.training.subsets._GROUP_VALUES", 1000)
    monkeypatch.setattr("subunits.models.blocks._KEPT_RESPONSES", 0)
    for each, other in zip(scores(), whole, strict=True):
        for key in ("bits_per_spike", "interval", "cc_norm", "correlation_interval"):
            assert each[key] == pytest.approx(other[key], abs=1e-5)
