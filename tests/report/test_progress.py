"""How far a fit is, and the time that it says is left."""

import numpy as np
import pytest
from helpers import driven_recording

import subunits as su
from subunits.report.progress import Progress
from subunits.training.monitor import ProgressShares


@pytest.mark.parametrize(
    ("seconds", "said"), [(2, "After 0:01:42, about 0:02:38 is left.\n"), (0.1, "")]
)
def test_the_time_left_follows_the_pace_without_what_happens_once(
    seconds, said, monkeypatch, capsys
):
    """A fit of 100 rounds, after a minute of compiling. The 21st round passes the mark."""
    now, shares = [0.0], ProgressShares()
    monkeypatch.setattr(Progress, "clock", lambda _: now[0])
    monkeypatch.setattr("subunits.report.progress._KNOWING", 0.205)
    bar = Progress(shares, 1)
    bar.on_start(None)
    now[0] += 60
    bar.tick()
    bar.on_end(None)
    assert "Compiling" in capsys.readouterr().err
    with shares.share(0, 0.5):
        for done in range(1, 51):
            now[0] += seconds
            shares.round(left=50 - done)
            bar.tick()
    assert bar.seconds_left == pytest.approx(50 * seconds)
    assert capsys.readouterr().err == said


def test_the_time_is_said_again_if_the_work_slows_down(monkeypatch, capsys):
    now, shares = [0.0], ProgressShares()
    monkeypatch.setattr(Progress, "clock", lambda _: now[0])
    bar = Progress(shares, 1)
    for done in range(1, 81):
        now[0] += 1 if done <= 50 else 4
        shares.round(left=100 - done)
        bar.tick()
    assert capsys.readouterr().err.splitlines() == [
        "After 0:00:20, about 0:01:20 is left.",
        "After 0:01:34, about 0:01:00 is left.",
    ]


@pytest.mark.slow
def test_progress_rises_over_the_whole_fit(monkeypatch):
    shown, one = [], driven_recording()
    monkeypatch.setattr(Progress, "round", lambda self, *_: shown.append(self.shares.done))
    rec = su.Recording(one.stimulus, np.tile(one.counts, 4), dt=one.dt, upsample=one.upsample)
    su.fit("ln", rec, progress=True, folds=1, effort="quick", steps=30, window=0.06)
    assert shown == sorted(shown) and shown[0] < 0.25 < 0.75 < shown[-1] < 1
