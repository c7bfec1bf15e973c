import numpy as np
from helpers import randomise

import subunits as su
from subunits.report.plots.responses import simulated


def test_a_networks_cell_is_drawn_at_its_own_rate():
    rec = su.datasets.auditory_population(20, cells=3, repeats=1)
    model = su.build("network", rec, members=1, window=0.1, history=0)
    model = randomise(model, 0.1)
    due = model.predict(rec) * rec.bin_width
    for cell in (0, 2):
        errors = np.square(simulated(model, rec, cell, 100) - due.T).mean(1)
        assert errors.argmin() == cell and errors[cell] < 1.5 * due[:, cell].mean() / 100
