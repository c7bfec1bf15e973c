import pytest


@pytest.fixture
def no_trial_read(monkeypatch):
    """Intact MATLAB and HDF5 files need no trial in another process, which takes up to a second."""
    monkeypatch.setattr("subunits.io.formats._try_in_subprocess", lambda *file: None)
