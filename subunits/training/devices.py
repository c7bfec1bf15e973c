"""The devices that one fit runs on."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from subunits.errors import InputError
from subunits.settings import AUTO, Settings

T = TypeVar("T")


@dataclass(frozen=True)
class Processes:
    """One process for each device. This is number `rank` of `size`.

    Every process follows the whole recipe, but takes only its share of each pass over the data.
    All then see the same summed loss, so their line searches stay in step.
    """

    device: torch.device = torch.device("cpu")  # noqa: RUF009
    rank: int = 0
    size: int = 1

    def share(self, items: Sequence[T]) -> Sequence[T]:
        return items[self.rank :: self.size]

    def add_up(self, terms: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        """Return the terms of all the processes' losses, and sum their gradients in place."""
        if self.size == 1:
            return terms
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        # Two float32 terms carry a float64 loss, which not every device has.
        loss = terms.cpu().double().sum()
        halves = torch.stack([loss.float(), (loss - loss.float()).float()]).to(self.device)
        sent = torch.cat([halves, *(gradient.flatten() for gradient in gradients)])
        each = [torch.empty_like(sent) for _ in range(self.size)]
        distributed.all_gather(each, sent)
        everyone = torch.stack(each)
        summed = everyone[:, 2:].sum(0).split([p.numel() for p in parameters])
        for parameter, total in zip(parameters, summed, strict=True):
            parameter.grad = total.view_as(parameter)
        return everyone[:, :2].flatten()

    def agree(self, tensors: Sequence[Tensor]) -> None:
        """Take the first process's values, since devices need not round alike."""
        if self.size > 1:
            for tensor in tensors:
                shared = tensor.detach().to(self.device).contiguous()
                distributed.broadcast(shared, 0)
                tensor.data.copy_(shared)

    def __str__(self) -> str:
        name = self.device.type
        if name == "cuda":
            name = f"{self.device} ({torch.cuda.get_device_name(self.device)})"
        return name if self.size == 1 else f"{name}, the first of {self.size} processes"


def pick_devices(trainer: Settings, small: bool = False) -> list[torch.device]:
    """Return this node's devices, from `accelerator` and `devices` as Lightning reads them.

    A `small` fit takes a GPU only if it is asked to.
    """
    if small and (trainer.accelerator, trainer.devices, trainer.nodes) == (AUTO, 1, 1):
        return [torch.device("cpu")]
    present = {
        "cuda": torch.cuda.device_count() if torch.cuda.is_available() else 0,
        "mps": int(torch.backends.mps.is_available()),
    }
    # Apple's GPU lacks some operations, so it is taken only when asked for.
    kinds = {AUTO: ["cuda"], "gpu": ["cuda", "mps"]}
    wanted = kinds.get(trainer.accelerator, [trainer.accelerator])
    kind, named = next((name for name in wanted if present.get(name)), "cpu"), trainer.devices
    if kind == "cpu":
        if trainer.accelerator not in (AUTO, "cpu"):
            raise InputError(
                f"trainer.accelerator={trainer.accelerator} asks for a GPU, but PyTorch finds no "
                "such device. Use trainer=cpu."
            )
        if isinstance(named, list):
            raise InputError(
                f"trainer.devices={named} names GPUs, but the fit would run on the CPU. There, "
                "give a number of processes."
            )
        return [torch.device("cpu")] * trainer.named("devices", 2)
    indices = named if isinstance(named, list) else range(trainer.named("devices", present[kind]))
    known = all(type(index) is int and 0 <= index < present[kind] for index in indices)
    if not (indices and known) or len(set(indices)) < len(indices):
        raise InputError(
            f"trainer.devices={named}, but PyTorch finds {present[kind]} {kind} device(s). Give "
            "how many to use, or a list of different ones, counted from 0."
        )
    return [torch.device(kind, index) for index in indices]


def assemble(trainer: Settings, small: bool = False) -> Processes:
    """Start a process for each device."""
    devices = tuple(pick_devices(trainer, small))
    alone = len(devices) == trainer.nodes == 1
    return Processes(devices[0]) if alone else _launch(devices, trainer.nodes)


@cache  # a program can join a process group only once
def _launch(devices: tuple[torch.device, ...], nodes: int) -> Processes:
    from lightning.fabric import Fabric
    from lightning.fabric.strategies import DDPStrategy

    kind = devices[0].type
    backend = "nccl" if kind == "cuda" and distributed.is_nccl_available() else "gloo"
    fabric = Fabric(
        accelerator=kind,
        strategy=DDPStrategy(process_group_backend=backend),
        devices=len(devices) if kind == "cpu" else [device.index for device in devices],
        num_nodes=nodes,
    )
    fabric.launch()
    return Processes(fabric.device, fabric.global_rank, fabric.world_size)


@contextmanager
def repeatably() -> Iterator[None]:
    """Make a GPU add up in a fixed order, so that a seed fixes the result there too.

    A user's own module may hold an operation that cannot. It then runs as it always does.
    """
    before = torch.get_deterministic_debug_mode()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*use_deterministic_algorithms")
        torch.set_deterministic_debug_mode(before or "warn")
        try:
            yield
        finally:
            torch.set_deterministic_debug_mode(before)


@contextmanager
def without_tf32() -> Iterator[None]:
    """Turn TF32 off inside this context, since its ten bits are too coarse for a line search.

    Torch has old switches and new ones, and refuses to read the old where the two disagree.
    """
    cudnn: Any = torch.backends.cudnn
    owners = [torch.backends.cuda.matmul, *(getattr(cudnn, name, None) for name in ("conv", "rnn"))]
    # The old switch for matrix products moves this one too.
    owners.append(getattr(torch.backends.mkldnn, "matmul", None))
    new = [owner for owner in owners if hasattr(owner, "fp32_precision")]
    with ExitStack() as restore:
        for owner in new:
            restore.callback(setattr, owner, "fp32_precision", owner.fp32_precision)  # type: ignore[union-attr]
        matmul, convolution = "highest", True  # where the old ones cannot be read
        with suppress(RuntimeError):
            matmul = torch.get_float32_matmul_precision()
        with suppress(RuntimeError):
            convolution = cudnn.allow_tf32
        restore.callback(torch.set_float32_matmul_precision, matmul)
        restore.callback(setattr, cudnn, "allow_tf32", convolution)
        torch.set_float32_matmul_precision("highest")
        cudnn.allow_tf32 = False
        for owner in new:
            owner.fp32_precision = "ieee"  # type: ignore[union-attr]
        yield
