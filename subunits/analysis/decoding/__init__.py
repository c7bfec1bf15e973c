"""A fitted model turned round: from responses to the input that drove them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subunits.analysis.decoding.grid import smoothed
from subunits.analysis.decoding.probable import most_probable
from subunits.analysis.decoding.responses import Responses, tunings_of
from subunits.data import covariates, matching
from subunits.data.recording import Recording, require_recording
from subunits.data.targets import Target, columns_named, target_of
from subunits.errors import InputError
from subunits.models.encoder import Encoder, require_encoder

_PRIOR_VALUES, _TRIED_FRAMES = 2**23, 4000  # of `like`: for the prior, and for the tempering


class Decoded(NamedTuple):
    """What `su.decode` gives: estimates, their standard deviations, and what they are of."""

    mean: NDArray
    sd: NDArray
    target: Target


def decode(model: Encoder, new: Recording | ArrayLike, name: str, *, like: Recording) -> Decoded:
    """Infer the stimulus or a covariate from the responses, under a model that predicts them.

    Args:
        model: a fitted model of one cell or many.
        new: a recording, whose own values of the target are not read and may be NaN or absent. If
            the model has no other input, the counts or the response alone will do.
        name: "stimulus", or a covariate, with all its columns.
        like: a recording of the same cells with known values of the target, such as the one that
            was fitted. It gives the prior, and shows how far the likelihood can be trusted.

    Returns:
        `mean` and `sd`, shaped like the stimulus or the covariate. For categories, `mean` has the
        probability of each of `target.labels`.

    >>> import subunits as su
    >>> heading = np.linspace(0, 200, 4000) % (2 * np.pi)
    >>> tuning = np.exp(np.cos(heading[:, None] - [0, 2, 4]) + 2)
    >>> counts = np.random.default_rng(0).poisson(tuning)
    >>> rec = su.Recording(counts=counts, dt=0.05, covariates={"heading": heading})
    >>> fit = su.fit("ln", rec, covariate_basis="circular")
    >>> round(float(decode(fit.model, counts[:100], "heading", like=rec).mean[60]))
    3
    """
    require_encoder(model)
    require_recording(like)
    model.check(like)
    head, size = model.parts()[0].head, np.size(like.stimulus[0]) + like.cells
    like = head.in_order(like) if head.preprocess.stand_in else head.prepare(like)
    like, columns = _first(like.end_to_end(), _PRIOR_VALUES // size), columns_named(like, name)
    words, filtered = tunings_of(model, columns)
    # A parameter with few values, such as a contrast, is fitted as a category without being one.
    categorical = "category" in words and len(columns) == 1 and name not in like.covariate_kinds
    target, values = target_of(like, name, "circular" in words, categorical)
    if not (np.fmax.reduce(values) > np.fmin.reduce(values)).any():
        raise InputError(f"{name} does not vary in like. Give the recording that was fitted.")
    new = head.in_order(_with_blank(new, like, columns))
    recs = new.end_to_end() if columns else new, _first(like, _TRIED_FRAMES), like
    responses, tried, known = (Responses(model, rec, columns) for rec in recs)
    # A Gaussian prior suits no angle, category or place, so those are held over a filter's lags.
    on_grid = len(columns) in (1, 2) and (not filtered or words - {"linear", "curve"})
    infer, values = smoothed if on_grid else most_probable, known.values.cpu().double().numpy()
    found = infer(responses, tried, values, target)
    axes = (*new.counts.shape[:-1], -1) if found[0].shape[1] > 1 else new.counts.shape[:-1]
    mean, sd = (x[responses.inside].reshape(axes if columns else new.stimulus.shape) for x in found)
    return Decoded(mean, sd, target)


def _first(rec: Recording, frames: int) -> Recording:
    return rec.excerpt(rec.recorded.argmax() // rec.upsample + np.array([[0, frames]]))


def _with_blank(new: Recording | ArrayLike, like: Recording, columns: list[int]) -> Recording:
    """Return `new` with nothing left of its own values of the target."""
    if not isinstance(new, Recording):
        given = {key: getattr(like, key) for key in ("dt", "upsample", "images")}
        given["counts" if like.spiking else "response"] = new
        new = Recording(np.zeros((np.shape(new)[-2:][0] // like.upsample, 0)), **given)
    if not columns:
        blank = np.broadcast_to(np.float32(0), (new.frames, *like.space))
        return new.showing(blank).replace(finite=np.ones(new.frames, bool))
    inputs, known = matching.columns_of(new), matching.columns_of(like)
    for name in np.take(like.covariate_names, columns).tolist():
        inputs[name] = known[name]._replace(values=np.full(new.bins, np.nan))
    return new.replace(**covariates.attributes(list(inputs.values()), new.bins))
