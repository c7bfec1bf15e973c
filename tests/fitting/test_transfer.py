import numpy as np
import pytest
import torch
from helpers import ZOO, built, driven_recording, randomise, score
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import subunits as su
from subunits import layers
from subunits.io.records import gain
from subunits.layers.base import retimed

pytestmark = [
    pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning"),
    pytest.mark.usefixtures("blank_pictures"),
]


def bars(seed, seconds=20, dt=0.01, count=6, at=3.0, zoom=1, sign=1, contrast=1, **options):
    """A rectifying cell with an edge for its field. The last 80 s of its recording test it."""
    rng, fine = np.random.default_rng(seed), round(dt / 0.005)
    x = contrast * rng.normal(size=(round((seconds + 80) / dt), count))
    place, t = (np.arange(count) + 0.5) / zoom - at, np.arange(0, 0.08, 0.005)
    edge = sign * place * np.exp(-(place**2)) / np.sqrt(zoom)
    drive = signal.lfilter(
        np.sin(t / 0.08 * 2 * np.pi) * np.exp(-t / 0.04), 1, (x @ edge).repeat(fine)
    )
    rate = (3 + 50 * drive.clip(min=0)).reshape(-1, fine).mean(1)
    known = round(seconds / dt)
    split = su.Split([[0, known * 4 // 5]], [[known * 4 // 5, known]], [[known, len(x)]])
    return x, rate, {"counts": rng.poisson(rate * dt), "dt": dt, "split": split, **options}


def recording(*arguments, scale=1, level=0, **options):
    x, _, rest = bars(*arguments, **options)
    return su.Recording(level + scale * x, **rest)


@pytest.fixture(scope="module")
def source():
    rec = recording(0, 300, pixel_size=10)
    return su.fit("ln", rec, window=0.1, effort="quick").model


def follows_the_truth(model, rec, rate):
    return np.corrcoef(model.predict(rec)[100:, 0], rate[100:])[0, 1]


@pytest.mark.parametrize(
    ("rig", "change"),
    [
        ({"dt": 0.02}, "resampled"),
        ({"dt": 0.005}, "resampled"),
        ({"count": 14, "at": 10}, "pixels 7 to 13"),
        ({"count": 12, "zoom": 2, "pixel_size": 5}, "2 to an entry"),
        ({"count": 9, "zoom": 1.5}, "1.5 to an entry"),
    ],
)
def test_a_model_finds_the_same_cell_on_another_rig(source, rig, change, tmp_path):
    x, rate, rest = bars(1, **rig)
    fit = su.fit(source, rec := su.Recording(x, **rest), effort="quick", tune="scales", folds=1)
    assert follows_the_truth(fit.model, rec, rate) > 0.85
    assert sum(change in line for line in fit.metrics["warnings"]) == 1
    su.save(fit.model, tmp_path / "tuned.safetensors")
    np.testing.assert_array_equal(
        su.load(tmp_path / "tuned.safetensors").predict(rec), fit.model.predict(rec)
    )
    assert fit.model.filters().shape[2:] == rec.space


def test_bands_are_matched_by_their_frequencies():
    x, _, rest = bars(0, 300, frequencies=500 * 2.0 ** np.arange(6))
    sound = su.fit("ln", su.Recording(x, **rest), window=0.1, effort="quick").model
    x, rate, rest = bars(
        1, count=16, zoom=2, at=4, frequencies=250 * 2 ** (np.arange(16) / 2 - 0.25)
    )
    rest["frequencies"] = rest["frequencies"][::-1]
    fit = su.fit(sound, rec := su.Recording(x[:, ::-1], **rest), tune="output", folds=1)
    assert follows_the_truth(fit.model, rec, rate) > 0.85
    with pytest.raises(su.InputError, match="bands of a sound"):
        su.fit(sound, recording(1, pixel_size=10))


def test_a_change_of_contrast_is_told_from_one_of_units(source):
    def size(rec, **settings):
        fit = su.fit(source, rec, tune="output", effort="quick", folds=1, **settings)
        return np.linalg.norm(fit.model.filters()) / np.linalg.norm(source.filters())

    assert size(recording(1, contrast=0.5)) == pytest.approx(1)
    assert size(recording(1, contrast=0.5), units="new") == pytest.approx(2, 0.05)
    assert size(recording(1, scale=40, level=128)) == pytest.approx(1 / 40, 0.05)
    assert size(recording(1, scale=40), units="same") == pytest.approx(1)


@pytest.mark.slow
def test_colour_covariates_and_a_slow_trace_all_at_once(source, tmp_path):
    (x, rate, rest), rng = bars(1, 60), np.random.default_rng(0)
    pupil = rng.normal(size=len(x))
    activity = rate + 8 * pupil
    trace = signal.lfilter([1], [1, -np.exp(-0.01 / 0.1)], activity)
    given = {"response": trace + 20 * rng.normal(size=len(x)), "covariates": pupil, "counts": None}
    rec = su.Recording(x[..., None].repeat(3, 2), **rest | given, channels="last")
    fit = su.fit(source, rec, tune="scales", effort="quick", folds=1, out=tmp_path)
    assert follows_the_truth(fit.model, rec, trace) > 0.9
    assert fit.metrics["likelihood"]["decay"] == pytest.approx(0.1, 0.25)
    assert fit.model.terms["covariates"].weight.item() > 0


@pytest.mark.slow
def test_a_source_that_does_not_help_gives_the_fresh_fit_and_says_so(source):
    rec = recording(1, 40, sign=-1)
    tuned, fresh = (
        su.fit(start, rec, effort="quick", steps=20, folds=2) for start in (source, "ln")
    )
    assert score(tuned) > 0.98 * score(fresh)
    assert tuned.metrics["tuning"]["source_used"] or "fresh fit" in tuned.metrics["warnings"][0]
    noise = su.fit("ln", recording(0, 100, at=-9), window=0.02, effort="quick").model
    again = su.fit(noise, rec, effort="quick", steps=20, folds=2)
    assert not again.metrics["tuning"]["source_used"] and score(again) == score(fresh)


@pytest.mark.slow
def test_a_little_data_do_better_from_the_source_and_other_cells_need_no_key(source):
    x, _, rest = bars(1, 10)
    rec = su.Recording(
        x, **rest | {"counts": np.stack([rest["counts"], bars(1, 10, at=2)[2]["counts"]], 1)}
    )
    tuned, fresh = (su.fit(start, rec, effort="quick", folds=2) for start in (source, "ln"))
    assert tuned.model.cells == 2 and score(tuned) > score(fresh)


def test_a_source_that_cannot_serve_is_refused_with_the_reason(source):
    movie = su.Recording(np.ones((500, 4, 4)), np.ones(500), dt=0.01)
    with pytest.raises(su.InputError, match=r"1 spatial axes .* have 2"):
        su.fit(source, movie)
    with pytest.raises(su.InputError, match="still pictures"):
        su.fit(source, su.Recording(np.ones((500, 6)), response=np.arange(500), images=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_every_model_takes_a_trace_on_another_rig(name):
    old = driven_recording(1200)
    wide = np.pad(old.stimulus[::2], ((0, 0), (2, 1)), "wrap")
    rec = su.Recording(wide / 255, response=old.counts.reshape(-1, 4).sum(1), dt=0.01)
    fit = su.fit(built(name, old), rec, effort="quick", tune="scales", steps=10, folds=1)
    assert np.isfinite(gain(fit.metrics["test"])) and fit.model.predict(rec).shape == (600, 1)


@pytest.mark.parametrize("name", ["nim", "gnm", "cbsm", "conv", "network"])
def test_in_finer_bins_a_model_gives_the_same_drive_to_a_slow_stimulus(name):
    model = randomise(built(name, driven_recording()), 0.1)
    finer, t = retimed(model, 0.0025, 2), torch.arange(1600) * 0.0025
    x = torch.sin(2 * torch.pi * t + torch.arange(6)[:, None])
    with torch.no_grad():
        old, new = model.drive(x[:, ::2])[0, 800:], finer.drive(x)[0, 1600::2]
    assert (old - new).std() < 0.1 * old.std()


@given(st.integers(2, 30), st.sampled_from([0.001, 0.004, 0.0167, 0.05]), st.integers(1, 3))
def test_a_resampled_basis_keeps_each_functions_sum_and_delay(lags, dt, upsample):
    old = layers.TentBasis(0.01 * lags, 0.01, size=4)
    new = old.resampled(dt, upsample)
    torch.testing.assert_close(new.matrix.sum(0), old.matrix.sum(0))
    then, now = (
        step * torch.arange(len(b.matrix)).float() @ b.matrix / b.matrix.sum(0)
        for b, step in ((old, 0.01), (new, dt / upsample))
    )
    assert (then - now).abs().max() < 0.002


@given(
    st.floats(0.4, 3),
    st.floats(-2, 2),
    st.sampled_from([None, -1, -3]),
    st.sampled_from([None, -1]),
    st.booleans(),
)
def test_filters_over_the_frame_do_what_those_over_the_grid_do(
    zoom, shift, given, channels, sloped
):
    space = {None: (7, 6), -1: (7, 6, 3), -3: (3, 7, 6)}[given]
    grid = [shift + zoom * np.arange(n) + 1 for n in (5, 4)]
    layer = layers.Resampled(
        space, 0.01, 1, grid, channels, 1 if channels is None else 3, given, scale=2, sloped=sloped
    )
    x, k = torch.randn(5, *space), torch.randn(1, 1, *layer.shape)
    inside = layer(x.numpy(), np.arange(5))
    torch.testing.assert_close(layer.standardise(x, x).T, inside)
    whole = x.flatten(1).numpy() @ layer.restore(k).ravel()
    np.testing.assert_allclose(whole, k.flatten() @ inside, atol=1e-4)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=6), st.booleans())
def test_slopes_change_nothing_for_frames_that_are_even_within_each_entry(widths, reverse):
    order = slice(None, None, -1 if reverse else 1)
    edges, x = np.cumsum([0, *widths]), np.random.default_rng(0).normal(size=(3, len(widths)))
    layer = layers.Resampled([sum(widths)], 0.01, 1, [edges[order]], sloped=True)
    np.testing.assert_allclose(layer.shrink(x.repeat(widths, 1)), x[:, order], atol=1e-9)


def test_slopes_give_back_a_ramp_over_uneven_entries():
    edges, ramp = np.array([0, 2, 5, 9, 12]), 1 + np.arange(12.0)
    layer = layers.Resampled([12], 0.01, 1, [edges], sloped=True)
    np.testing.assert_allclose(layer.spread(np.add.reduceat(ramp, edges[:-1])), ramp)


@pytest.mark.slow
def test_on_finer_pixels_a_smooth_field_is_interpolated_and_is_saved_so(source, tmp_path):
    rec = recording(1, 40, count=18, zoom=3)
    fit = su.fit(source, rec, tune="scales", effort="quick", folds=1, out=tmp_path)
    assert "interpolated" in fit.metrics["tuning"]["changes"][0]
    steps = su.load(tmp_path)
    np.testing.assert_array_equal(steps.predict(rec), fit.model.predict(rec))
    steps.preprocess = steps.preprocess.rebuilt(sloped=False)
    place = (np.arange(18) + 0.5) / 3 - 3
    edge = place * np.exp(-(place**2))
    smooth, stepped = (np.corrcoef(m.filters()[0, 1], edge)[0, 1] for m in (fit.model, steps))
    assert smooth > stepped + 0.01
