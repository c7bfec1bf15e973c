"""Cell types are claimed only where the cells do not form one cloud."""

import numpy as np
import pytest
import torch

import subunits as su

RNG = np.random.default_rng(0)
LATENCIES = {
    "even": (RNG.uniform(2, 8, 18), 1),
    "skewed": (2 + RNG.lognormal(0, 0.8, 18), 1),
    "fast and slow": (np.tile([3, 7], 9) + RNG.normal(0, 0.4, 18), 2),
}


def types_of(filters):
    """Of linear cells with these filters of 16 lags."""
    x = np.random.default_rng(0).normal(size=(500, *filters.shape[2:]))
    rec = su.Recording(x, np.ones((500, len(filters)), int), dt=0.01)
    start = su.build("ln", rec.cell(0), window=0.16, basis="lags", crop="none")
    models = [start.rebuilt(bank=start.bank.take([0])) for _ in filters]
    for model, values in zip(models, filters, strict=True):
        model.bank.weight.data = torch.tensor(values).float().view_as(model.bank.weight)
    return su.analysis.cell_types(su.models.SeparateCells(models), rec, by="computation")


def courses(latencies):
    return np.exp(-((np.arange(16) - latencies[:, None]) ** 2) / 8)


@pytest.mark.slow
@pytest.mark.parametrize(("latencies", "types"), LATENCIES.values(), ids=LATENCIES)
def test_one_cloud_of_latencies_is_one_type(latencies, types):
    found = types_of(courses(latencies))
    assert found.labels.max() + 1 == types and (found.separation > 0) == (types > 1)
    assert len(set(found.labels[::2])) == len(set(found.labels[1::2])) == 1
    assert found.stability.min() >= 0.75


@pytest.mark.slow
def test_fields_whose_on_and_off_lobes_balance_are_not_parted_by_the_larger_lobe():
    rng = np.random.default_rng(0)
    lobes = rng.normal([1, -1], 0.05, (18, 1, 2))
    assert not types_of(0.5 * courses(rng.normal(5, 0.2, 18))[..., None] * lobes).labels.any()
