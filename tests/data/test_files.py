import numpy as np
import pytest

import subunits as su


@pytest.fixture
def saved(tmp_path):
    def save(**variables):
        np.savez(tmp_path / "cell.npz", **variables)
        return tmp_path / "cell.npz"

    return save


def test_variables_are_found_by_their_names(saved):
    rec = su.read(saved(stimulus=np.arange(4), spike_times=[0.1, 1.9], dt=0.5, upsample=2))
    assert rec.counts[:, 0].tolist() == [1, 0, 0, 0, 0, 0, 0, 1]


def test_variables_can_be_named(saved):
    rec = su.read(saved(s=np.arange(3), rho=[1, 0, 2]), stimulus="s", counts="rho", dt=0.002)
    assert (rec.counts[:, 0].tolist(), rec.dt) == ([1, 0, 2], 0.002)


def test_a_missing_variable_lists_the_others(saved):
    with pytest.raises(ValueError, match="It holds: s, rho"):
        su.read(saved(s=np.arange(3), rho=[1, 0, 2]))


def test_two_candidates_are_not_guessed_between(saved):
    with pytest.raises(ValueError, match="both counts and spike_times"):
        su.read(saved(stimulus=np.arange(3), counts=[1, 0, 0], spike_times=[0.5], dt=1))


def test_objects_are_never_unpickled(saved):
    with pytest.raises(ValueError, match="Python objects"):
        su.read(saved(stimulus=np.array([{}, {}]), counts=[1, 0], dt=1))


def test_a_truncated_file_is_refused(saved):
    path = saved(stimulus=np.arange(300), counts=np.ones(300), dt=1)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ValueError, match=r"cell\.npz"):
        su.read(path)
