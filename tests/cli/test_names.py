"""Names that look like numbers reach the reader as they were typed."""

from importlib import import_module

import pytest

from subunits.cli import configs


@pytest.fixture
def read(monkeypatch):
    """The data configs that a command asks for. It stops before reading them."""
    asked = []

    def load(given, *_):
        asked.append(given)
        raise SystemExit

    monkeypatch.setattr(configs, "load", load)
    return asked


@pytest.mark.parametrize(
    ("typed", "cells"),
    [("1_2", "1_2"), ("[1.10,3,1e3,true]", ["1.10", 3, "1e3", "true"]), ("id:1_2", "id:1_2")],
)
def test_cells_stay_text_and_numbers_stay_numbers(train, read, typed, cells):
    with pytest.raises(SystemExit):
        train(f"data=file data.path=2024_01 data.dt=0.010 data.upsample=1_0 data.cells={typed}")
    keys = read[0][None]
    assert [keys[k] for k in ("cells", "path", "dt", "upsample")] == [cells, "2024_01", 0.01, 10]


def test_sessions_keep_their_names(train, read):
    with pytest.raises(SystemExit):
        train("data=file sessions={2024_01_05:a.npz,0.10:{path:b.npz,cells:1_2,dt:0.50}}")
    assert list(read[0]) == ["2024_01_05", "0.10"]
    assert (read[0]["0.10"]["cells"], read[0]["0.10"]["dt"]) == ("1_2", 0.5)


def test_a_sweep_keeps_them_too(train, monkeypatch):
    asked = []

    def fail(config, *_, **__):
        asked.append((config["data"]["cells"], *config["model"]["covariate_window"]))
        raise ValueError

    monkeypatch.setattr(import_module("subunits.cli.train"), "train", fail)
    with pytest.raises(SystemExit, match="2 run"):
        train("-m data=file data.cells=1_2,12 model.covariate_window={1_0:0.5} out=sweep")
    assert asked == [("1_2", "1_0"), (12, "1_0")]
