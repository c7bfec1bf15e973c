import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_equals_twin, randomise
from hypothesis import given
from hypothesis import strategies as st

from subunits import layers
from subunits.kernels import compiling, convolution, tiles
from subunits.kernels.convolution import convolve, convolve_rows
from subunits.kernels.nonlinearities import hinges
from subunits.kernels.runtime import tuned
from subunits.kernels.spectral import convolve_segments, convolve_spectrally
from subunits.kernels.spikes import after_spikes

few = st.integers(1, 3)


@given(
    st.sampled_from([1, 3, 17]),
    st.integers(1, 13),
    few,
    few,
    st.integers(1, 40),
    st.integers(1, 3000),
)
def test_convolution_equals_its_twin(groups, filters, channels, positions, lags, length):
    x = torch.randn(groups, channels, positions, length)
    weight = torch.randn(groups, filters, channels, lags)
    assert_equals_twin(convolve, x, weight, torch.randn(groups, filters))


@pytest.mark.parametrize("lags", [1, 9, 500])
def test_convolution_equals_numpy(lags):
    x, k = torch.randn(900), torch.randn(lags)
    result = convolve(x.view(1, 1, 1, -1), k.view(1, 1, 1, -1)).flatten()
    np.testing.assert_allclose(result, np.convolve(x, k)[:900], atol=1e-3)


def test_patches_equal_their_twin():
    x, patches = torch.randn(9, 700), torch.arange(9).unfold(0, 3, 2).T
    assert_equals_twin(
        partial(convolve_rows, x, patches[None]), torch.randn(1, 2, 3, 5), torch.randn(1, 2)
    )


@given(few, st.integers(1, 40000), st.integers(1, 6))
def test_hinges_equal_their_twin(rows, length, count):
    knots = torch.randn(rows, count)
    inputs = torch.randn(rows, length), torch.randn(rows, 2), torch.randn(rows, count)
    assert_equals_twin(lambda x, line, bends: hinges(x, line, knots, bends), *inputs)


@given(few, st.integers(2, 500), st.integers(1, 100))
def test_spike_filter_equals_its_twin(cells, length, lags):
    counts = torch.poisson(torch.full((cells, length), 0.03)) * 2
    assert_equals_twin(lambda kernel: after_spikes(counts, kernel), torch.randn(cells, lags))


@pytest.mark.parametrize("kind", [layers.ExpOutput, layers.SoftplusOutput, layers.SaturatingOutput])
def test_fused_loss_equals_its_twin(kind):
    output, counts = randomise(kind(cells=2)), torch.poisson(torch.ones(2, 5000))
    scored = (torch.rand(5000) > 0.2).float()
    u = torch.randn(2, 5000) * 2
    u[0, :3] = torch.tensor([-1e4, -50, -20])
    assert_equals_twin(lambda u, *_: output.loss(u, counts, scored), u, *output.parameters())


@given(st.integers(1, 7), st.integers(1, 40), st.integers(1, 30), st.integers(1, 7000))
def test_the_spectral_convolution_equals_the_direct_one(filters, channels, lags, length):
    x = torch.randn(channels, length)

    def either(weight, bias):
        if tuned(x):
            return convolve_spectrally(x, weight, bias)
        return convolve(x[None, :, None], weight[None], bias[None])[0, :, 0]

    assert_equals_twin(either, torch.randn(filters, channels, lags), torch.randn(filters))


@given(few, few, st.integers(2, 30), st.integers(1, 300))
def test_the_convolution_in_segments_equals_the_direct_one(filters, channels, lags, length):
    def either(x, weight):
        if tuned(x):
            return convolve_segments(x, weight)
        return convolve(x[None, :, None], weight[None])[0, :, 0]

    assert_equals_twin(either, torch.randn(channels, length), torch.randn(filters, channels, lags))


@pytest.mark.parametrize(
    ("space", "upsample", "frames", "size"),
    [((), 16, 9, 12), ((2,), 20, 5, 12), ((), 1, 300, 6), ((), 5, 150, 6)],
)
@pytest.mark.parametrize("form", [layers.FreeFilters, layers.SeparableFilters])
def test_every_route_filters_a_held_stimulus_as_numpy_does(form, space, upsample, frames, size):
    bank = randomise(form(2, space, layers.TentBasis(frames, 1, upsample, size)))
    x = torch.randn(*space or (1,), 700)
    held = x.repeat_interleave(upsample, 1)
    kernels = bank.kernels().detach().reshape(2, -1, len(x)).mT
    expected = [sum(map(np.convolve, held, k))[: held.shape[1]] for k in kernels]
    np.testing.assert_allclose((bank(x) - bank.bias[:, None]).detach(), expected, atol=1e-3)
    assert_equals_twin(lambda *_: bank(x), *bank.parameters())


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_can_use_the_compiled_loops():
    code = """
import multiprocessing, torch
from subunits.layers import Softplus
def total(_=None): return float(Softplus()(torch.linspace(-5, 5, 100_000)).double().sum())
torch.set_num_threads(2)
first = total()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert abs(pool.map_async(total, [0]).get(100)[0] - first) < 0.1
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


def test_compiled_code_is_cached_under_the_lanes_and_the_sources_that_made_it(monkeypatch):
    key = compiling.build_key()
    assert key in convolution._forward.one_share._cache._cache_file._index_name
    monkeypatch.setattr(tiles, "LANES", 2 * tiles.LANES)
    assert compiling.build_key.__wrapped__() != key
    monkeypatch.undo()
    real = compiling.Path.read_bytes
    edited = lambda path: real(path) + b" " * (path.name == "elementary.py")  # noqa: E731
    monkeypatch.setattr(compiling.Path, "read_bytes", edited)
    assert compiling.build_key.__wrapped__() != key
