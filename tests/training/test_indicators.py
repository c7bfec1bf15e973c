"""A one-filter cell that is seen through an indicator with a known decay."""

import numpy as np
import pytest
from scipy import signal

import subunits as su

pytestmark = pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")
BINS = 8000


def trace(seed, bleached=0, decay=0.3):
    rng = np.random.default_rng(seed)
    drive = signal.lfilter([0, 0.5, 0.7, 0.2, -0.3, -0.3], 1, x := rng.normal(size=BINS))
    spikes = rng.poisson(1.2 * np.logaddexp(0, 2 * drive - 0.5))
    y = signal.lfilter([1], [1, -np.exp(-0.02 / decay)], spikes) + 0.5 * rng.normal(size=BINS)
    return su.Recording(x, response=y - np.linspace(0, bleached, BINS), dt=0.02)


@pytest.mark.parametrize("seed", [2, 3, 5, 7])
def test_the_decay_does_not_collapse_while_the_filter_is_still_noise(seed):
    fit = su.fit("ln", trace(seed), indicator=True, effort="quick")
    assert fit.metrics["likelihood"]["decay"] == pytest.approx(0.3, abs=0.07)


def test_a_linear_model_finds_the_indicator_and_its_tail_is_not_taken_for_subunits():
    metrics = su.fit("ln", trace(0), window=0.16, effort="quick", verdicts=True).metrics
    assert metrics["likelihood"]["decay"] == pytest.approx(0.3, abs=0.07)
    assert metrics["verdicts"]["subunits"]["answer"] == 1


def test_with_a_drift_bleaching_costs_neither_the_decay_nor_the_minimal_model():
    found = su.fit("ln", trace(0, bleached=20), drift=True, effort="quick", verdicts=True).metrics
    assert found["likelihood"]["decay"] == pytest.approx(0.3, abs=0.07)
    assert found["minimal"]["kept"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_an_indicator_is_found_though_its_slow_noise_drowns_the_validation_score(seed):
    found = su.fit("ln", trace(seed, decay=0.8), effort="quick").metrics["likelihood"]
    assert found["decay"] == pytest.approx(0.8, rel=0.35)


def test_slow_noise_that_happens_to_be_lopsided_is_not_taken_for_dips():
    rng = np.random.default_rng(0)
    noise = signal.lfilter([1], [1, -0.98], rng.normal(size=(2000, 12)), axis=0)
    rec = su.Recording(rng.normal(size=2000), response=noise, dt=0.02)
    cells = su.fit("ln", rec, window=0.1, effort="quick").metrics["cells"]
    assert [cell["likelihood"]["polarity"] for cell in cells] == [1] * 12
