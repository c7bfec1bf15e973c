"""`plan`: from a task to its layout, and to the search for a model of that layout."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from subunits import layers
from subunits.analysis import extent
from subunits.data.recording import Recording, Spans
from subunits.errors import InputError, NotApplicable
from subunits.fitting.costs import require_filters
from subunits.fitting.layout import lengths
from subunits.fitting.layout.cropping import choose_crop, needs_crop
from subunits.fitting.layout.inputs import as_settings, inputs_of
from subunits.fitting.layout.observation import measure_likelihood
from subunits.fitting.layout.parts import Layout, count_axes
from subunits.fitting.search import Search, Task
from subunits.layers.bases import Basis, count_lags
from subunits.settings import AUTO, causal_window, lag_range
from subunits.training.penalties import check_lists

_BLIND_LAGS = 10  # frames, where no response shows
_AFTER_PICTURES = 0.5  # seconds
_MOST_SMOOTH = 24  # cosines or sines
_MOST_FUNCTIONS = 40  # in a basis; fewer lags than this need none
_BASES: dict[str, Any] = {
    "sine": layers.SineBasis,
    "tent": layers.TentBasis,
    # Spaced more evenly than for history: a response has a latency.
    "cosine": partial(layers.RaisedCosineBasis, offset=0.3),
}


class Usual(NamedTuple):
    """What `auto` stands for, where a family has its own."""

    output: str = "saturating"
    basis: str | None = None
    widens: bool = True  # whether an open window of many lags takes a widening basis
    lengthens: bool = True  # whether a linear pilot may lengthen it
    free_lags: int = _MOST_FUNCTIONS  # a filter of more lags goes into a basis
    finest: float = 3  # bins, up to which a long history's functions are evenly spaced
    onsets: bool = False  # whether the first frames after a break are scored too
    separable_margin: float = lengths.MARGIN  # times the STA's length, for filters of that form


def plan(task: Task, usual: Usual = Usual()) -> tuple[Layout, Search]:  # noqa: B008
    """Settle what all of a family's candidates share: the crop, lengths, bases and folds.

    Args:
        task: the data and the settings.
        usual: the family's meaning of `auto`, where it has its own.

    Returns:
        The layout, which makes layers, and the search, on which candidates are trained and scored.
    """
    rec, settings, data = task.rec, task.settings, task.data
    usual = usual._replace(widens=False, finest=math.inf) if task.even else usual
    likelihood = measure_likelihood(task, signed=settings.name != "cbsm")  # a voltage has its sign
    check(task)
    form = "shared" if settings.time_course == "sta" else None
    form = settings.named("filters", "free" if rec.images else form)

    # What is measured from the response must come from frames on which no fold is judged.
    movie = sum(size > 1 for size in rec.space) - (rec.channels is not None) > 1
    measures = (task.is_open("window") and not rec.images) or needs_crop(task) or usual.onsets
    measures = measures or (movie if form is None else form != "free")
    folds = settings.named("folds", None) or data.measured("folds", data.usual_folds)
    reserves = measures and folds > 1
    frames = data.reserved if reserves else data.train

    crop, block, fields, notes = choose_crop(task, frames)
    ahead, window = causal_window(settings.named("window", rec.dt), rec.dt, rec.upsample)

    def measure() -> layers.Preprocess:
        measured = layers.Preprocess.measure(rec, data.train, crop, block)
        return measured.rebuilt(first_lag=-ahead * rec.dt)

    preprocess = data.measured(("preprocess", str(crop), ahead), measure)
    usual = usual._replace(basis=None) if ahead > 0 else usual  # cosines are coarse around lag 0
    form = form or ("separable" if count_axes(preprocess) > 1 else "free")
    if settings.time_course == "sta" and form not in ("shared", "separable"):
        raise InputError("time_course=sta needs filters=shared or filters=separable.")
    decay = likelihood.indicator.start if likelihood.indicator else None
    correlate = partial(_correlate, rec, decay, frames, preprocess)
    correlations = partial(data.measured, (preprocess, decay, reserves), correlate)

    # Open lengths are first the triggered average's, and then what a linear fit needs.
    if task.is_open("window") and not rec.images:
        margin = lengths.MARGIN if form == "free" else usual.separable_margin
        window = _apparent_window(task, correlations(), margin, notes)
    layout = Layout(
        *(rec, settings, data.train, preprocess, likelihood),
        form=form,
        basis=_basis(task, usual, window, correlations)[1],
        history=settings.named("history", window if rec.spiking and not rec.images else 0.0),
        history_size=settings.history_size,
        finest=usual.finest,
        psc=settings.named("psc", window / 4) if "psc" in settings else 0.0,
        output_form=settings.named("output", usual.output),
        correlations=correlations,
        fields=fields,
    )
    pixels, functions = preprocess.pixels, layout.basis.size
    require_filters(settings, pixels * functions if form == "free" else pixels + functions)
    piloted = task if usual.lengthens else task.under(window=settings.named("window", window))
    window, history = lengths.needed(piloted, layout, frames)
    kind, basis = _basis(task, usual, window, correlations)
    layout = replace(lengths.lengthened(layout, history), basis=basis)

    chosen = {"basis": kind, "window": settings.named("window", window)}
    chosen |= _as_settings(layout, kind)
    if block > 1 or not task.is_open("shrink"):
        chosen["shrink"] = block
    search = Search.of(task, layout.scoring(usual.onsets), reserves, chosen=chosen, notes=notes)
    return layout, search


def _as_settings(layout: Layout, basis: str) -> dict[str, Any]:
    """Return the further settings that would repeat this layout."""
    rec, indicator = layout.rec, layout.likelihood.indicator
    chosen: dict[str, Any] = {"history": layout.history, "filters": layout.form}
    if basis in _BASES and layout.basis.size > 1:
        chosen["basis_size"] = layout.basis.size
    if not rec.spiking:
        chosen["indicator"] = indicator.start if indicator else False
    if layout.history:
        chosen["history_size"] = layout.history_size
    if any(not each.is_plain for each in inputs_of(rec, layout.settings)):
        chosen |= as_settings(inputs_of(rec, layout.settings))
    if rec.space:
        chosen["crop"] = [list(limits) for limits in layout.preprocess.crop]
    return chosen


def _correlate(
    rec: Recording, decay: float | None, frames: Spans, preprocess: layers.Preprocess
) -> extent.Correlations:
    if decay:  # undo the indicator's, so that the correlations show the cell's own time course
        y = rec.mean_counts
        rec = rec.with_response(y - np.exp(-rec.bin_width / decay) * np.vstack([y[:1], y[:-1]]))
    return extent.correlations(rec, frames, preprocess)


def check(task: Task) -> None:
    """Raise if the settings do not suit the recording."""
    rec, settings = task.rec, task.settings
    counts = [settings.get(key, AUTO) for key in ("excitatory", "suppressive")]
    check_lists(settings, sum(counts) if settings.name == "nim" and AUTO not in counts else None)
    for key in ("window", "history", "coupling", "psc"):
        _check_length(rec, key, settings.named(key, 0))
    if settings.coupling and rec.cells > 1 and settings.name == "clustering":
        raise NotApplicable("coupling needs a model for each cell. Set population=false.")
    if settings.coupling and rec.cells + rec.neighbour_count == 1:
        raise InputError("coupling needs other cells, but there is only one. Set coupling=0.")
    if settings.basis == "widening" and settings.basis_size != AUTO:
        raise InputError("basis=widening takes its size from the window. Leave basis_size on auto.")


def _check_length(rec: Recording, key: str, value: Any) -> None:
    first, last = lag_range(value)
    given = f"{key}=[{first:g},{last:g}] s" if first else f"{key}={last:g} s"
    if rec.images:
        if first or (last and not (key == "window" and math.isclose(last, rec.dt))):
            raise InputError(
                f"With images=true each picture is a trial of its own, so there is no {key}. "
                "Leave it unset, or give the frames as a movie."
            )
        return
    longest = np.diff(rec.trials).max() * rec.dt
    if max(last, 0) - min(first, 0) >= longest:  # the response's own frame lies in the trial too
        what = "recording" if len(rec.trials) == 1 else "longest trial"
        raise InputError(
            f"{given} is longer than the {what}, which lasts {longest:g} s. "
            f"Shorten {key}; it is in seconds, not bins."
        )
    if 0 < last - first < rec.bin_width / 2:
        raise InputError(
            f"{given} is shorter than a bin of {rec.bin_width:g} s. "
            f"Lengthen {key}, or check dt: both are in seconds."
        )


def _apparent_window(
    task: Task, found: extent.Correlations, margin: float, notes: list[str]
) -> float:
    """Return the triggered average's length with a margin, or else a guess, which is noted."""
    if task.rec.picture_onsets is not None:  # their rhythm correlates with the response at any lag
        return min(max(_AFTER_PICTURES, _BLIND_LAGS * task.rec.dt), task.room)
    if (lags := extent.response_lags(found)) is not None:
        # A response within one frame, and none after, is one to a series of still images.
        frames = math.ceil(margin * lags) + 1 if lags > 1 else 1
        return min(frames * task.rec.dt, task.room)
    if task.linear:
        return task.linear.basis.window
    window = min(_BLIND_LAGS * task.rec.dt, task.room)
    notes.append(
        "No response to the stimulus stands above the noise at any lag, so the window is a guess "
        f"of {window:g} s. Name one with window=, or check the alignment."
    )
    return window


def _basis(task: Task, usual: Usual, window: float, correlations: Any) -> tuple[str, Basis]:
    rec, named, lags = task.rec, task.settings.named, count_lags(window, task.rec.bin_width)
    sized = not task.is_open("basis_size")
    few = lags <= usual.free_lags and rec.upsample == 1 and not sized
    widens = usual.widens and task.is_open("window") and not (sized or rec.images)
    tents = "widening" if widens else "tent"
    kind = named("basis", usual.basis or ("lags" if few else tents))
    if kind == "lags":
        return kind, layers.LagBasis(window, rec.dt, rec.upsample)
    if kind == "widening":
        return kind, lengths.widening(rec, window, correlations())
    # Two tents to a frame resolve latencies finer than the frame.
    most = min(_MOST_FUNCTIONS, 2 * math.ceil(lags / rec.upsample) + 1)
    size = named("basis_size", most if kind == "tent" else min(most, _MOST_SMOOTH))
    return kind, _BASES[kind](window, rec.dt, rec.upsample, size)
