"""A few brief experiments on one cell, as a figure of the report."""

from contextlib import suppress
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from subunits.analysis.local import local_fields
from subunits.analysis.optimal import extreme
from subunits.analysis.probes import drifting
from subunits.analysis.subject import Subject
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models import Model
from subunits.report import plots
from subunits.report.figures import Panel, grid

_BRIEFLY: dict[str, Any] = {"restarts": 2, "steps": 25}
_MOMENTS, _WORTH_DRAWING = 200, 0.02  # the second is a share of the local fields' power


def experiments(model: Model, cell: int, rec: Recording | None) -> Figure:
    subject = Subject(model, cell)
    panels: list[Panel] = [
        (title, partial(plots.stimulus, model, extreme(subject, sign, **_BRIEFLY), cell))
        for title, sign in (("Most exciting", 1), ("Most suppressing", -1))
    ]
    with suppress(InputError):  # a cell that ignores the stimulus has none
        found = local_fields(
            model, rec or subject.white_noise(subject.frames + _MOMENTS), cell, _MOMENTS
        )
        panels += [
            (f"Local fields: {share:.0%}", partial(plots.local_component, model, found, n, cell))
            for n, share in enumerate(found.shares[:3])
            if share > _WORTH_DRAWING
        ]
    with suppress(InputError):  # nor has a volume any gratings
        tuned = drifting(subject, rec=rec, remark=False)
        panels += [
            (
                "Drifting gratings" if subject.space else "Flicker",
                partial(plots.tuning, tuned, axis),
            )
            for axis, values in tuned.axes.items()
            if len(values) > 1
        ]
    return grid(panels, 4, 1.7)
