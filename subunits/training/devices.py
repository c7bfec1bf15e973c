"""The devices that one fit runs on."""

from collections.abc import Sequence
from functools import cache
from typing import TypeVar

import torch
from lightning.fabric import Fabric
from torch import Tensor

from subunits.errors import InputError
from subunits.settings import AUTO, Settings

T = TypeVar("T")


class Processes:
    """One process for each device, launched by Lightning's DDP strategy.

    Every process follows the whole recipe, but takes only its share of each pass over the data.
    All then see the same summed loss, so their line searches stay in step.
    """

    def __init__(self, device: torch.device, fabric: Fabric | None = None) -> None:
        self.device, self.fabric = device, fabric
        self.rank, self.size = (fabric.global_rank, fabric.world_size) if fabric else (0, 1)

    def share(self, items: Sequence[T]) -> Sequence[T]:
        return items[self.rank :: self.size]

    def add_up(self, loss: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        """The loss summed over the processes. Their gradients are summed in place."""
        if not self.fabric:
            return loss
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        # Two float32 terms carry a float64 loss, which not every device has.
        terms = torch.stack([loss.float(), (loss - loss.float()).float()]).to(self.device)
        own = torch.cat([terms, *(gradient.flatten() for gradient in gradients)])
        everyone = torch.as_tensor(self.fabric.all_gather(own))
        summed = everyone[:, 2:].sum(0).split([p.numel() for p in parameters])
        for parameter, total in zip(parameters, summed, strict=True):
            parameter.grad = total.view_as(parameter)
        return everyone[:, :2].cpu().double().sum()

    def agree(self, tensors: Sequence[Tensor]) -> None:
        """Take the first process's values, since devices need not round alike."""
        for tensor in tensors if self.fabric else ():
            shared = tensor.detach().to(self.device).contiguous()
            torch.distributed.broadcast(shared, 0)
            tensor.data.copy_(shared)


def pick_device(trainer: Settings) -> torch.device:
    gpus = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    gpu = next((name for name, found in gpus.items() if found), None)
    if trainer.accelerator == "gpu" and gpu is None:
        raise InputError("A GPU was asked for, but PyTorch finds none. Use trainer=cpu.")
    # Apple's GPU lacks some operations, so it is taken only when asked for.
    if trainer.accelerator == "cpu" or not gpu or (gpu, trainer.accelerator) == ("mps", AUTO):
        return torch.device("cpu")
    if trainer.named("devices", 1) > max(1, torch.cuda.device_count()):
        raise InputError(f"trainer.devices={trainer.devices}, but there are not so many GPUs.")
    return torch.device(gpu, 0)


def assemble(trainer: Settings) -> Processes:
    device = pick_device(trainer)
    available = {"cuda": torch.cuda.device_count(), "cpu": 2}.get(device.type, 1)
    count = trainer.named("devices", available)
    return (
        Processes(device)
        if count == trainer.nodes == 1
        else _launch(device.type, count, trainer.nodes)
    )


@cache  # a program can join a process group only once
def _launch(accelerator: str, devices: int, nodes: int) -> Processes:
    fabric = Fabric(accelerator=accelerator, strategy="ddp", devices=devices, num_nodes=nodes)
    fabric.launch()
    return Processes(fabric.device, fabric)
