"""Each stage's result on disk, so that a killed run can be replayed up to where it stopped.

A recipe is a fixed function of its seed. On resuming it simply runs again, and a stage that it has
seen before is read instead of trained.
"""

import json
from pathlib import Path
from typing import NamedTuple

import joblib
import safetensors.torch
import torch

from subunits.io.storage import set_state, state_of, write_atomically

_RESULT = "(result)"


class Result(NamedTuple):
    """The outcome of some stages, besides their model."""

    converged: bool
    strengths: dict[str, float]  # those that the evidence set
    bins_read: int


class Journal:
    """Keeps entries beside the file `marker`, which holds the run's `identity`.

    Nothing is written until the first stage has ended.
    """

    session: int | None = None

    def __init__(self, marker: Path, identity: str, reads: bool, writes: bool) -> None:
        self.marker, self.identity, self.reads, self.writes = marker, identity, reads, writes

    def entry(self, model: torch.nn.Module, task: object) -> Path:
        """Return the file for training this model on this task. The marker covers the rest."""
        digest = joblib.hash((task, self.session, safetensors.torch.save(state_of(model))))
        return self.marker.parent / f"{digest}.safetensors"

    def replay(self, entry: Path, model: torch.nn.Module) -> Result | None:
        """Give the model the recorded state, and return the result; None if unseen."""
        if not (self.reads and entry.is_file()):
            return None
        try:
            state = safetensors.torch.load(entry.read_bytes())
            result = Result(*json.loads(state.pop(_RESULT).numpy().tobytes()))
        except (safetensors.SafetensorError, KeyError, ValueError):
            return None  # the stage is trained again
        set_state(model, state)
        return result

    def mark(self) -> None:
        """Say whose run this is, before the first of its files is written."""
        if not self.marker.exists():
            write_atomically(self.marker, self.identity)

    def record(self, entry: Path, model: torch.nn.Module, result: Result) -> None:
        if self.writes:
            self.mark()
            text = torch.tensor(list(json.dumps(result).encode()), dtype=torch.uint8)
            state = state_of(model) | {_RESULT: text}
            write_atomically(entry, safetensors.torch.save(state))
