"""Independent jobs on every core, in joblib's processes."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import joblib
import torch

from subunits import limits
from subunits.kernels import threads
from subunits.kernels.runtime import warm_allocator
from subunits.settings import AUTO, Settings
from subunits.training.cores import taking_cores

T = TypeVar("T")
_WORKER_BYTES = 1.5e9


def spread(job: Callable[[Any], T], items: Sequence[Any], workers: int | str) -> Iterator[T]:
    """`job(item)` for each item. Results and warnings come as they would in turn."""
    cores, per_job = threads.budget(), torch.get_num_threads()
    if workers == AUTO:
        workers = min(cores // per_job, int(limits.memory_size() / 2 // _WORKER_BYTES))
    count = min(int(workers), len(items))
    if count < 2:
        yield from map(job, items)
        return
    setting = (torch.get_default_dtype(), per_job, max(1, cores // count))
    parallel = joblib.Parallel(count, return_as="generator", mmap_mode="c", batch_size=1)
    for result, messages in parallel(joblib.delayed(_work)(job, item, *setting) for item in items):
        for message in messages:
            warnings.warn(message, stacklevel=2)
        yield result


def _work(
    job: Callable[[Any], T], item: Any, dtype: torch.dtype, torch_threads: int, cores: int
) -> tuple[T, list[Warning | str]]:
    torch.set_default_dtype(dtype)
    warm_allocator()
    with (
        taking_cores(Settings(threads=torch_threads)),
        threads.granting(lambda: cores),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        return job(item), [warning.message for warning in caught]
