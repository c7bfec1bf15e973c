"""Each stage's result on disk, so that a killed run can be replayed up to where it stopped.

A recipe is a fixed function of its seed. On resuming it simply runs again, and a stage that it has
seen before is read instead of trained.
"""

import hashlib
from pathlib import Path

import safetensors.torch
import torch

from subunits.models import Model
from subunits.storage import set_state, state_of, write_atomically

_CONVERGED = "(converged)"


class Journal:
    """Entries lie beside `marker`, which holds the run's `identity`. Both appear only when due."""

    def __init__(self, marker: Path, identity: str, reads: bool, writes: bool) -> None:
        self.marker, self.identity, self.reads, self.writes = marker, identity, reads, writes

    def entry(self, model: Model, task: object) -> Path:
        """Named after all that the result depends on, but for the run's own settings and data."""
        digest = hashlib.sha256(repr(task).encode() + safetensors.torch.save(state_of(model)))
        return self.marker.parent / f"{digest.hexdigest()[:32]}.safetensors"

    def replay(self, entry: Path, model: Model) -> bool | None:
        """Give the model the recorded state, and say whether it converged; None if unseen."""
        if not (self.reads and entry.is_file()):
            return None
        try:
            state = safetensors.torch.load(entry.read_bytes())
            converged = bool(state.pop(_CONVERGED))
        except (safetensors.SafetensorError, KeyError):  # training it again does no harm
            return None
        set_state(model, state)
        return converged

    def record(self, entry: Path, model: Model, converged: bool) -> None:
        if self.writes:
            if not self.marker.exists():
                write_atomically(self.marker, self.identity)
            state = state_of(model) | {_CONVERGED: torch.tensor(converged)}
            write_atomically(entry, safetensors.torch.save(state))
