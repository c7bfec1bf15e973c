"""What tells one run from another, so that only the same one is resumed."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch

from subunits.data.checks import chunks
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.io import pretrained, storage
from subunits.layers.features import is_pretrained
from subunits.models import Encoder
from subunits.settings import Settings


def identity_of(
    model: str | Encoder, data: Recording | dict[str, Recording], settings: Settings, run: Settings
) -> str:
    """A digest of the settings, the model or core that a fit starts from, and all of the data.

    Run folders hold it, so a change to what goes into it would keep them from being resumed.
    """
    recs = [data] if isinstance(data, Recording) else list(data.values())
    unset = [("covariate_basis", None), ("smooth_covariates", "auto")]  # which older runs lack
    named = [pair for pair in settings.items() if pair not in unset]
    task = repr((sorted(named), run.seed, run.val, run.test, recs[0].dt))
    task += "" if run.split_by == "trials" else run.split_by
    task += "" if isinstance(data, Recording) else repr((list(data), run.share))
    responses: list[Any] = [task.encode()]
    for rec in recs:
        responses.append(rec.stimulus[np.linspace(0, rec.frames - 1, 16).astype(int)])
        responses += [rec.counts, rec.valid, rec.trials, rec.covariates, *(rec.split or ())]
    if not isinstance(model, str):
        responses.append(safetensors.torch.save(storage.state_of(model)))
    network: Any = getattr(settings.get("core"), "module", None)
    if is_pretrained(network):  # a folder or a hub name can come to hold another
        config = pretrained.config_of(network) | {"transformers_version": ""}
        responses += [repr(config).encode(), safetensors.torch.save(storage.state_of(network))]
    whole: list[Any] = [f"{_digest(responses).hex()[:16]}{run.fit_gaze}".encode()]
    for rec in recs:
        rig = (rec.stimulus.shape, rec.dt, rec.spiking, rec.images, rec.channels, rec.pixel_size)
        whole.append(repr((rig, (rec.pixel_unit, rec.cell_names, rec.covariate_names))).encode())
        whole.append(_digest(rec.stimulus[part] for part in chunks(rec.stimulus, 0, rec.frames)))
        whole += [rec.known, rec.usable, [] if rec.frequencies is None else rec.frequencies]
    return _digest(whole).hex()[:32]


def require_same(identity: str, found: Any, folder: Path) -> None:
    if found != identity:
        raise InputError(
            f"{folder} holds a run with other settings or data, or on another core, so it cannot "
            "be resumed. Repeat its command, or choose another folder."
        )


def _digest(parts: Iterable[Any]) -> bytes:
    running = hashlib.sha256()
    for part in parts:
        running.update(part if isinstance(part, bytes) else np.ascontiguousarray(part).ravel().data)
    return running.digest()
