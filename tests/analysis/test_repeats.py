import numpy as np
import pytest
from helpers import like, noise_recording, random_nim

import subunits as su
from subunits import analysis, layers

DT = 0.001


def bumps(sigma=0.004, repeats=200):
    """Gaussian events of one spike each, at irregular times."""
    rng = np.random.default_rng(0)
    t, centres = np.arange(8000) * DT, np.arange(0.2, 7.9, 0.2) + rng.uniform(-0.05, 0.05, 39)
    rate = np.exp(-(((t[:, None] - centres) / sigma) ** 2) / 2).sum(1) / sigma / np.sqrt(2 * np.pi)
    return rng.poisson(rate * DT, (repeats, len(t))), rate, centres


def test_the_true_rate_has_full_predictive_power_but_not_full_r2():
    counts, rate, _ = bumps(repeats=10)
    fit = analysis.compare_psth(counts, rate, DT)
    assert fit.predictive_power == pytest.approx(1, abs=0.1) and fit.r2 < 0.6
    assert analysis.psth(counts, DT, width=0.1).mean() == pytest.approx(rate.mean(), rel=0.1)


def test_information_of_a_cell_that_fires_a_quarter_of_the_time():
    counts = np.random.default_rng(0).poisson(np.tile([0.2, 0, 0, 0], 2000), (60, 8000))
    assert analysis.single_spike_information(counts, DT) == pytest.approx(2, abs=0.02)


def test_gaussian_events_give_their_width_and_times():
    counts, _, centres = bumps()
    # The autocorrelation of a Gaussian of width σ has width √2 σ.
    assert analysis.response_time_scale(counts, DT) == pytest.approx(2 * 0.004, rel=0.05)
    events = analysis.firing_events(counts, DT)
    np.testing.assert_allclose(events.onset, centres - 1.645 * 0.004, atol=0.003)
    assert events.duration.mean() == pytest.approx(2 * 1.645 * 0.004, rel=0.15)


def test_intervals_count_doublets_and_never_span_trials():
    _, shares = analysis.interval_histogram([[2, 0, 0, 1], [1, 1, 0, 0]], 1, longest=3)
    np.testing.assert_allclose(shares, [1 / 3, 1 / 3, 0, 1 / 3])


def refractory_cell(weight=-3.0):
    rec = noise_recording(20000, upsample=2)
    model = random_nim(rec)
    model.output.threshold.data += 1
    model.terms["history"].weight.data[:] = weight
    return model, rec


def test_simulated_spikes_pass_rescaling_under_their_own_model_alone():
    model, rec = refractory_cell()
    counts = su.simulate(model, rec)[0]
    fired = like(rec, counts=counts)
    assert analysis.time_rescaling(counts, model.predict(fired), rec.bin_width).p_value > 0.01
    model.terms.clear()
    wrong = model.predict(fired)
    wrong *= counts.mean() / wrong.mean() / rec.bin_width
    assert analysis.time_rescaling(counts, wrong, rec.bin_width).p_value < 1e-6


def test_simulation_is_seeded_and_poisson_about_the_rate():
    model, rec = refractory_cell(weight=0.0)
    a, b, c = (su.simulate(model, rec.stimulus[:50], trials=4000, seed=s) for s in (1, 1, 2))
    assert np.array_equal(a, b) and not np.array_equal(a, c)
    expected = model.predict(rec)[:100] * rec.bin_width
    np.testing.assert_allclose(a.mean(0), expected, atol=0.06)
    np.testing.assert_allclose(a.var(0), expected, atol=0.06, rtol=0.1)


def test_runaway_firing_is_bounded_and_reported():
    model, rec = refractory_cell(weight=3.0)
    model.output = layers.ExpOutput()
    with pytest.warns(su.SubunitsWarning, match="ran away"):
        counts = su.simulate(model, rec, max_rate=1000)
    assert counts.mean() == pytest.approx(1000 * rec.bin_width, rel=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.raster(noise_recording()), "single trial.*trial_starts"),
        (lambda: analysis.raster(noise_recording(trial_starts=[0, 100])), "100 to 200 frames"),
        (lambda: analysis.psth([np.ones(100), np.ones(200)], DT), "differ in length"),
        (lambda: analysis.psth(np.ones((1, 9)), DT), "two trials or more"),
        (lambda: su.fit_trial_gains(*refractory_cell(), seconds=1), "two trials or more"),
    ],
)
def test_bad_repeats_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
