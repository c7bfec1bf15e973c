"""How the results of cells and sessions are put together."""

import numpy as np
import pytest

import subunits as su
from subunits.fitting import refitting

pytestmark = pytest.mark.filterwarnings("ignore::subunits.SubunitsWarning")
BRIEFLY = {"effort": "quick", "window": 0.02, "history": 0}


def squaring(seed, gains):
    """Cells that square one pixel, each by its own gain."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2000, 2))
    return su.Recording(x, rng.poisson(0.3 + np.outer(x[:, 0] ** 2, gains)), dt=0.01)


@pytest.mark.slow
def test_a_session_that_beats_the_shared_network_keeps_its_own_model():
    recs = {"blind": squaring(0, [0]), "driven": squaring(1, [2])}
    fit = su.fit("auto", recs, families=["network", "gqm"], steps=10, **BRIEFLY)
    assert [type(fit.model.session(name)).__name__ for name in recs] == ["Network", "GQM"]
    assert [entry["part"] for entry in fit.metrics["shared"]] == ["core"]


@pytest.mark.slow
def test_a_network_that_fails_beside_a_cells_own_model_says_why(monkeypatch):
    real = refitting.trained_together

    def failing(finals, *arguments):
        if finals[0].model.cells > 1:
            raise su.InputError("The loss is not finite.")
        return real(finals, *arguments)

    monkeypatch.setattr(refitting, "trained_together", failing)
    with pytest.raises(su.InputError, match="not finite"):
        su.fit("auto", squaring(0, [0, 2]), families=["network", "gqm"], steps=10, **BRIEFLY)
