"""A one-filter cell that is seen through an indicator with a decay of 0.3 s."""

import numpy as np
import pytest
from scipy import signal

import subunits as su

pytestmark = pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")
BINS = 8000


def trace(seed, bleached=0):
    rng = np.random.default_rng(seed)
    drive = signal.lfilter([0, 0.5, 0.7, 0.2, -0.3, -0.3], 1, x := rng.normal(size=BINS))
    spikes = rng.poisson(1.2 * np.logaddexp(0, 2 * drive - 0.5))
    y = signal.lfilter([1], [1, -np.exp(-1 / 15)], spikes) + 0.5 * rng.normal(size=BINS)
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
