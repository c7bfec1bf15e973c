"""What tells one run from another, so that only the same one is resumed."""

import hashlib
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch

from subunits.data.recording import Recording
from subunits.data.repeats import digest
from subunits.errors import InputError, warn
from subunits.io import storage
from subunits.models import Encoder
from subunits.settings import AUTO, Settings

_SHORT = 16  # digits, of the digest of a stimulus's sample that earlier releases saved

# The settings that those releases lacked, with the values that change nothing.
_LATER: dict[str, Any] = {"core": None, "covariate_window": None, "drift": False}
_LATER |= dict.fromkeys(["depth", "jitter", "readout", "core_layer", "modulation", "units"], AUTO)


class Identity:
    """A digest of the settings, the model that a fit starts from, and all of the data."""

    def __init__(
        self,
        model: str | Encoder,
        data: Recording | dict[str, Recording],
        settings: Settings,
        run: Settings,
    ) -> None:
        self.model, self.settings, self.run = model, settings, run
        self.recs = [data] if isinstance(data, Recording) else list(data.values())
        self.sessions = "" if isinstance(data, Recording) else repr((list(data), run.share))

    @cached_property
    def text(self) -> str:
        whole = hashlib.sha256((self._of_sample(self.settings) + repr(self.run.fit_gaze)).encode())
        for rec in self.recs:
            told = (
                rec.stimulus.shape,
                rec.dt,
                rec.spiking,
                rec.images,
                rec.channels,
                rec.pixel_size,
            )
            names = (rec.pixel_unit, rec.cell_names, rec.covariate_names)
            whole.update(repr((told, names)).encode() + digest(rec, 0, rec.frames))
            _add(whole, (rec.known, rec.usable, [] if rec.frequencies is None else rec.frequencies))
        return whole.hexdigest()[: 2 * _SHORT]

    def require(self, found: Any, folder: Path) -> None:
        """That a folder's run is this one."""
        if found == self.text:
            return
        if found != self._of_sample(self._released()):
            raise InputError(
                f"{folder} holds a run with other settings or data, so it cannot be resumed. "
                "Repeat its command, or choose another folder."
            )
        warn(
            f"{folder} is from an earlier release, which knew a stimulus by 16 of its frames. "
            "If the stimulus has changed since, fit it again with overwrite=true."
        )

    def _released(self) -> dict[str, Any]:
        """The settings, without those that came later and are not named."""
        return {k: v for k, v in self.settings.items() if _LATER.get(k, object()) != v}

    def _of_sample(self, settings: dict[str, Any]) -> str:
        run = self.run
        told = (sorted(settings.items()), run.seed, run.val, run.test, self.recs[0].dt)
        by = "" if run.split_by == "trials" else run.split_by
        found = hashlib.sha256((repr(told) + by + self.sessions).encode())
        for rec in self.recs:
            sample = rec.stimulus[np.linspace(0, rec.frames - 1, 16).astype(int)]
            _add(
                found,
                (sample, rec.counts, rec.valid, rec.trials, rec.covariates, *(rec.split or ())),
            )
        if not isinstance(self.model, str):
            found.update(safetensors.torch.save(storage.state_of(self.model)))
        return found.hexdigest()[:_SHORT]


def _add(running: Any, arrays: Iterable[Any]) -> None:
    for array in arrays:
        running.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
