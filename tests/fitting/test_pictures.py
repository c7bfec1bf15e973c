"""Still images, colour, and frames in which the STA shows nothing."""

import numpy as np
import pytest
import torch
from helpers import penalty
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import subunits as su
from subunits import layers
from subunits.data.splits import make_split
from subunits.fitting.layout import cropping

pytestmark = [
    pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning"),
    pytest.mark.usefixtures("blank_pictures"),
]
REC = su.datasets.colour_pictures(500, cells=2)


def stills(stimulus=REC.stimulus, response=REC.counts, channels="last", **options):
    return su.Recording(stimulus, response=response, images=True, channels=channels, **options)


@pytest.mark.parametrize("deep", [False, True])
@pytest.mark.slow
def test_a_network_predicts_new_pictures(deep, tmp_path):
    fit = su.fit("network", REC, deep=deep, effort="quick", steps=10, folds=1, out=tmp_path)
    new = su.datasets.colour_pictures(500, cells=2).stimulus[::-1]
    np.testing.assert_allclose(su.load(tmp_path).predict(new)[::-1], fit.model.predict(REC), 1e-3)
    assert fit.metrics["test"]["bins"] == 75 and fit.model.memory == 0
    assert fit.metrics["test"]["correlation"] > 0.5
    assert fit.model.readership().shape == (2, len(fit.model.distinct_filters()))


@pytest.mark.parametrize("channels", ["first", "last"])
def test_a_colour_opponent_filter_is_found_and_drawn_in_colour(channels):
    rng = np.random.default_rng(0)
    pictures, true = rng.normal(size=(3000, 14, 14, 3)), np.zeros((14, 14, 3))
    true[4:8, 6:10] = [1, -1, 0]
    response = np.tensordot(pictures, true, 3) + rng.normal(size=3000)
    pictures, true = (
        np.moveaxis(x, -1, -3) if channels == "first" else x for x in (pictures, true)
    )
    model = su.fit("ln", stills(pictures, response, channels), effort="quick").model
    np.testing.assert_allclose(model.filters()[0, 0], true, atol=0.15)
    assert model.preprocess.pixels < true.size / 2
    drawn = su.plots.filter_image(model, ax=Figure().subplots()).images[0].get_array()
    assert drawn.shape[2] == 3 and drawn[..., 0].max() > 0.9 and drawn[..., 1].min() < 0.1


def test_kernels_span_the_colours_and_smoothness_does_not_cross_them():
    model = su.build("conv", REC.cell(0), kernel_size=2, crop="none", linear=False)
    kernel = model.banks()[0]
    assert kernel.space == (2, 2, 3)
    kernel.weight.data[:] = torch.tensor([1.0, -1, 3])
    assert penalty(model, smooth_space=1) == 0
    kernel.weight.data[:, :, 0] = 0
    assert penalty(model, smooth_space=1) > 0


@given(st.lists(st.integers(0, 39), min_size=60, max_size=90))
def test_all_showings_of_a_picture_fall_in_one_part(order):
    order = np.array([*order, *range(40)])
    rec = stills(REC.stimulus[order], REC.counts[order])
    parts = [set(order[rec.frame_mask(spans)]) for spans in make_split(rec, "auto", "auto")]
    assert all(parts) and sum(map(len, parts)) == 40


@pytest.mark.slow
def test_a_complex_cell_is_found_in_a_large_frame():
    rng = np.random.default_rng(0)
    movie = rng.choice(np.array([-1, 1], np.int8), (6000, 70, 70))
    wave = np.exp(0.5j * np.pi * np.arange(6)) * np.ones((6, 1))
    energy = np.abs(np.tensordot(movie[:, 40:46, 10:16], wave, 2)) ** 2
    rec = su.Recording(movie, rng.poisson(np.roll(energy, 1) / 20), dt=0.02)
    (top, bottom), (left, right) = su.build("conv", rec, window=0.06).preprocess.crop
    assert 32 < top <= 41 and 45 <= bottom < 54 and 2 < left <= 11 and 15 <= right < 24


def test_a_large_frame_without_a_field_is_shrunk(monkeypatch):
    monkeypatch.setattr(cropping, "_MOST_PIXELS", 50)
    rng = np.random.default_rng(0)
    rec = su.Recording(rng.normal(size=(600, 13, 14)), rng.poisson(1, 600), dt=0.02)
    with pytest.warns(su.SubunitsWarning, match="squares of 2 pixels"):
        model = su.build("ln", rec, window=0.02, output="exp")
    assert model.preprocess.shape == (6, 7)
    drive = np.tensordot(rec.stimulus, model.filters()[0, 0], 2)
    assert np.ptp(np.log(model.predict(rec)[:, 0]) - drive) < 1e-4
    np.testing.assert_allclose(model(torch.tensor(rec.stimulus)).detach(), model.predict(rec), 1e-4)


def test_the_layers_for_pictures_have_the_gradients_of_finite_differences():
    pooling = layers.NormalisedPooling((5, 4))
    both = torch.nn.Sequential(pooling, layers.Conjunctions(4, pooling.pooled, 3)).double()
    x = torch.randn(2 * 20, 3, dtype=torch.float64, requires_grad=True)
    assert both(x).shape == ((4 + 6) * 2, 3) and torch.autograd.gradcheck(both, [x])
    on, off = pooling(torch.full((20, 1), 2.0)).chunk(2)
    assert torch.allclose(on, torch.tensor(2 / 1.3)) and not off.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: su.fit("ln", REC.cell(0), window=0.3), "images=true.*no window"),
        (lambda: su.fit("glm", REC.cell(0), history=0.3), "images=true.*history=0"),
        (lambda: stills(channels=None), "channels=last"),
        (lambda: stills(channels="red"), "first, last or none"),
        (lambda: su.fit("network", su.datasets.on_off(60), deep=True), "still images"),
    ],
)
def test_bad_input_names_the_remedy(call, message):
    with pytest.raises(su.InputError, match=message):
        call()


def test_a_movie_that_looks_coloured_is_taken_with_a_warning():
    with pytest.warns(su.SubunitsWarning, match="channels=last"):
        assert su.Recording(REC.stimulus, np.ones(500), dt=0.1).channels is None
