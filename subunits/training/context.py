"""What all the fits of one run share."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from subunits.training.monitor import Monitor


@dataclass
class Context:
    device: torch.device
    monitors: Sequence[Monitor] = ()
