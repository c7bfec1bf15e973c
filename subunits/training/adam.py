"""Minibatch Adam with exact zeros under an L1 penalty."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


class ProximalAdam(torch.optim.Adam):
    """After each Adam step, soft-thresholds in Adam's own metric."""

    l1: Sequence[Tensor] = ()
    has_l1 = False

    def set_l1(self, weights: Sequence[Tensor]) -> None:
        self.l1, self.has_l1 = weights, True

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = super().step(closure)
        group = self.param_groups[0]
        with torch.no_grad():
            for parameter, weight in zip(group["params"], self.l1, strict=True):
                if state := self.state.get(parameter):
                    power = state["exp_avg_sq"] / (1 - group["betas"][1] ** float(state["step"]))
                    limit = group["lr"] * weight / (power.sqrt() + group["eps"])
                    parameter -= parameter.clamp(-limit, limit)
        return loss
