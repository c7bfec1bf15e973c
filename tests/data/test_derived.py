"""A recording that is cut, joined or sent to a worker keeps all that it knew."""

import io
import pickle

import h5py
import numpy as np
import pytest

import subunits as su
from subunits import limits
from subunits.data import combine
from subunits.data.repeats import first_showings

RNG = np.random.default_rng(0)
MOVIE, COUNTS = RNG.normal(size=(400, 6, 6)), RNG.poisson(1, (2, 400, 3))
EYE = RNG.integers(-1, 2, (400, 2)).astype(float)
SPLIT = su.Split(*np.array([[[0, 200]], [[200, 300]], [[300, 400]]]))


def tracked(stimulus=MOVIE):
    return su.Recording(stimulus, COUNTS, dt=0.01, gaze=EYE, covariates=EYE[:, 0], split=SPLIT)


DERIVED = {
    "excerpt": lambda rec: rec.excerpt(np.array([[50, 300]])),
    "repeats in turn": lambda rec: rec.end_to_end(),
    "coarsened": lambda rec: combine.coarsened(rec, 2),
    "with a test": lambda rec: combine.with_test(rec, rec),
    "end to end": lambda rec: combine.end_to_end([rec, rec], [(1, 0), (2, 1)]),
}


@pytest.mark.parametrize("derive", DERIVED.values(), ids=DERIVED)
def test_a_derived_recording_keeps_its_screen_calibration_and_neighbours(derive):
    rec = tracked().with_gaze(0, -1)
    found = pickle.loads(pickle.dumps(derive(rec.cell(1))))
    still = derive(su.Recording(MOVIE, COUNTS, dt=0.01, split=SPLIT))
    assert found.fitted_gaze == rec.fitted_gaze and found.valid.shape == (found.bins,)
    np.testing.assert_array_equal(found.neighbours, still.counts[..., [0, 2]])
    np.testing.assert_allclose(found.screen[:100], still.stimulus[:100])
    np.testing.assert_array_equal(first_showings(found), first_showings(still))


@pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")
def test_frames_that_one_calibration_masks_come_back_under_another():
    gaze = np.where(np.arange(400)[:, None] < 10, 5.0, EYE)
    rec = su.Recording(MOVIE, COUNTS, dt=0.01, gaze=gaze)
    for each in (rec, combine.with_test(rec, rec), combine.coarsened(rec, 2)):
        assert not each.valid.all() and each.with_gaze(0, 0.5).valid.all()


def test_cells_side_by_side_are_a_recording_of_their_own():
    rec = tracked().excerpt(np.array([[0, 300]]))
    both = combine.side_by_side([rec.cell(2), rec.cell([0, 1])])
    assert both.checksums(0, 300) == [rec.checksums(0, 300)[n] for n in (2, 0, 1)]
    assert both.neighbour_count == 0 and both.active.shape == (3,)


@pytest.mark.parametrize("kind", ["read-only", "writable", "in memory"])
def test_a_stimulus_in_an_h5py_dataset_pickles(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "IN_MEMORY_BYTES", 0)
    path = io.BytesIO() if kind == "in memory" else tmp_path / "movie.h5"
    with h5py.File(path, "w") as file:
        file["movie"] = MOVIE
    with h5py.File(path, "r+" if kind == "writable" else "r") as file:
        sent = pickle.dumps(tracked(file["movie"]))
    assert (len(sent) < MOVIE.nbytes) == (kind == "read-only")
    np.testing.assert_array_equal(pickle.loads(sent).stimulus[:], tracked().stimulus[:])
