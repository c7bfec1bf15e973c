"""What `subunits-inspect` proposes, and the slips that a first command tends to hold."""

import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf
from scipy import io
from writers import COUNTS, DT, MOVIE, OWNERS, TIMES

import subunits as su
from subunits import cli
from subunits.io.formats import open_file
from subunits.io.reading.inspection import suggest

pytestmark = pytest.mark.usefixtures("no_trial_read")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("movie.npy", MOVIE)
    spikes = zip(OWNERS, np.concatenate(TIMES), strict=True)
    rows = "".join(f"{cell},{1e3 * time:.6f}\n" for cell, time in spikes)
    Path("spikes.csv").write_text("unit,time_ms\n" + rows, "utf-8")
    io.savemat("rate.mat", {"stim": MOVIE, "rho": COUNTS, "frameRate": 1 / DT})


@pytest.fixture
def proposal(monkeypatch, capsys):
    def run(*names):
        monkeypatch.setattr(sys, "argv", ["subunits-inspect", *names])
        cli.inspect_main()
        lines = capsys.readouterr().out.splitlines()
        (command,) = (line for line in lines if line.startswith("subunits-train"))
        return OmegaConf.to_container(OmegaConf.from_dotlist(shlex.split(command)[2:]).data)

    return run


def test_a_frame_rate_becomes_dt(proposal):
    rec = su.read(**proposal("rate.mat"))
    np.testing.assert_array_equal(rec.counts, COUNTS)
    assert rec.dt == pytest.approx(DT)


def test_a_locale_that_lacks_a_names_letters_is_no_crash(monkeypatch):
    Path("shown.csv").write_text("onset,end,größe\n0,1,2\n1,2,4\n2,3,2\n", "utf-8")
    monkeypatch.setattr(sys, "argv", ["subunits-inspect", "shown.csv", "spikes.csv"])
    with Path("out").open("w", encoding="ascii") as out, redirect_stdout(out):
        cli.inspect_main()
    assert "inputs showing größe" in Path("out").read_text("utf-8")


def test_two_files_need_only_dt(proposal):
    options = proposal("movie.npy", "spikes.csv")
    with pytest.raises(su.InputError, match="dt is still"):
        su.read(**options)
    np.testing.assert_array_equal(su.read(**options | {"dt": DT}).counts, COUNTS)


def test_spikes_alone_ask_for_the_stimulus(proposal):
    options = proposal("spikes.csv")
    assert options["path"] == "???" and options["spikes_path"] == "spikes.csv"


@pytest.mark.filterwarnings("error::subunits.SubunitsWarning")
def test_cells_are_pooled_only_with_a_warning_or_on_request():
    options = {"spikes_path": "spikes.csv", "spike_times": "time_ms", "time_unit": "ms", "dt": DT}
    with pytest.warns(su.SubunitsWarning, match="spike_cells=unit"):
        su.read("movie.npy", **options)
    pooled = su.read("movie.npy", **options, spike_cells=[])
    np.testing.assert_array_equal(pooled.counts[:, 0], COUNTS.sum(1))


def test_a_rate_given_as_dt_is_questioned():
    with pytest.warns(su.SubunitsWarning, match="ms or Hz"):
        su.read("rate.mat", stimulus="stim", counts="rho", dt="frameRate")


def test_counts_and_times_are_not_taken_for_each_other():
    with pytest.raises(su.InputError, match="like counts"):
        su.read("movie.npy", spike_times=COUNTS[:, 0], dt=DT)
    with pytest.raises(su.InputError, match="like times"):
        su.read("movie.npy", counts=TIMES[0], dt=DT)


def test_a_time_column_is_the_clock_and_no_stimulus(proposal):
    table = np.c_[np.arange(300), MOVIE[:, 0], DT * np.arange(300)]
    np.savetxt("stim.csv", table, "%.10g", ",", header=",left,right,time", comments="")
    rec = su.read(**proposal("stim.csv", "spikes.csv"))
    assert (rec.stimulus == MOVIE[:, 0]).all() and (rec.counts == COUNTS).all()


def test_every_trial_of_a_struct_array_is_taken(proposal):
    trials = np.zeros(3, [("stim", "O"), ("spikes", "O")])
    for n in range(3):
        trials[n] = MOVIE[100 * n :][:100, 0, 0], TIMES[1][TIMES[1] // 1 == n] - n
    io.savemat("trials.mat", {"trial": trials, "dt": DT})
    rec = su.read(**proposal("trials.mat"))
    assert (rec.counts[:, 0] == COUNTS[:, 1]).all() and len(rec.trials) == 3


def test_waveforms_are_not_offered_as_times(proposal):
    rows = np.c_[OWNERS + 1, 1e3 * np.concatenate(TIMES)]
    waveforms = np.random.default_rng(0).normal(size=(len(rows), 32))
    io.savemat("times.mat", {"cluster_class": rows, "spikes": waveforms})
    assert (su.read(**proposal("movie.npy", "times.mat") | {"dt": DT}).counts == COUNTS).all()


@pytest.mark.parametrize(("name", "jitter"), [("value", 0), ("speed", 0.009)])
def test_a_table_of_times_and_values_is_a_covariate(name, jitter, proposal):
    times = DT * np.arange(-5, 305) + jitter * np.random.default_rng(0).random(310)
    np.savetxt("wheel.csv", np.c_[times, times**2], "%g", ",", header=f"time,{name}", comments="")
    assert proposal("wheel.csv") == {"path": "???", "covariates": ["wheel.csv"]}
    rec = su.read(**proposal("rate.mat", "wheel.csv"))
    assert rec.covariate_names == [name] and (rec.counts == COUNTS).all()


def test_covariates_may_lie_in_further_files(proposal):
    times = DT * np.arange(-5, 305)
    for name, values in {"speed": np.sin(times), "pupil": np.cos(times)}.items():
        table = np.c_[times, values]
        np.savetxt(f"{name}.csv", table, "%g", ",", header=f"time,{name}", comments="")
    keys = proposal("movie.npy", "spikes.csv", "speed.csv")
    assert keys == proposal("movie.npy", "speed.csv", "spikes.csv")
    rec = su.read(**keys | {"dt": DT})
    assert rec.covariate_names == ["speed"] and (rec.counts == COUNTS).all()
    rec = su.read(**proposal("rate.mat", "speed.csv", "pupil.csv"))
    assert rec.covariate_names == ["speed", "pupil"]
    io.savemat("both.mat", {"rho": COUNTS, "dt": DT, "eye": {"pupil": np.cos(times[5:-5])}})
    assert proposal("both.mat", "speed.csv")["covariates"] == ["eye.pupil", "speed.csv"]


def test_a_table_of_times_and_traces_is_a_response(proposal):
    times = DT * (np.arange(300) + 0.5)
    np.savetxt("roi.csv", np.c_[times, np.sin(times)], "%g", ",", header="time,dff", comments="")
    rec = su.read(**proposal("movie.npy", "roi.csv") | {"dt": DT})
    np.testing.assert_allclose(rec.response[:, 0], np.sin(times), atol=1e-5)


def test_spikes_with_sizes_stay_spikes_with_a_hint():
    np.savetxt("a.csv", np.c_[TIMES[0], np.ones(40)], "%.9g", ",", header="time,size", comments="")
    options, report = suggest(open_file(Path("movie.npy")), open_file(Path("a.csv")), None)
    assert options["spike_times"] == "time" and "If a.csv holds a covariate" in report


def test_a_stimulus_and_spikes_may_each_call_their_times_time():
    table = np.c_[DT * np.arange(300), MOVIE[:, 0, 0]]
    np.savetxt("light.csv", table, "%g", ",", header="time,light", comments="")
    np.savetxt("cell.csv", TIMES[0], header="time", comments="")
    options, report = suggest(open_file(Path("light.csv")), open_file(Path("cell.csv")), None)
    assert options["stimulus"] == "light" and "Warning" not in report
    assert "data.covariates=[light.csv]" in report
