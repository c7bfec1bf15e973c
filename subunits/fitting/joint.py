"""Networks of several sessions that share their cores, and are trained as one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from subunits.errors import InputError
from subunits.fitting.candidate import Candidate, held_out_gains, refitted
from subunits.fitting.search import Search
from subunits.fitting.task import Task
from subunits.models import Model
from subunits.training.stages import Stage, Work
from subunits.training.subsets import Subset


@dataclass(frozen=True)
class Joint:
    """A candidate for each session. Several have one fold each, and one is just itself."""

    each: Sequence[Candidate]

    @property
    def lead(self) -> Candidate:
        return self.each[0]

    @property
    def merged(self) -> Candidate:
        """The first, with the validation gains of them all. Each cell counts once."""
        cells = np.array([own.model.cells for own in self.each])
        gains = [
            own.gains * share for own, share in zip(self.each, cells / cells.sum(), strict=True)
        ]
        return replace(self.lead, gains=np.concatenate(gains))

    @property
    def score(self) -> float:
        return self.merged.score

    def map(self, step: Callable[[Candidate], Candidate]) -> "Joint":
        """Each after a step of its own, which must leave the cores as they are."""
        return Joint([step(own) for own in self.each])

    def choosing(self, **choices: Any) -> "Joint":
        return self.map(lambda own: own.choosing(**choices))

    def train(self, stage: Stage) -> "Joint":
        if not self.each[1:]:
            return Joint([self.lead.train(stage)])
        trained = []
        for own in self._trained(stage, [own.search.folds[0] for own in self.each]):
            gains = held_out_gains(own.models, [own.search.folds[0].val])
            own.search.runner.processes.agree([torch.from_numpy(gains)])
            trained.append(replace(own, gains=gains))
        merged = Joint(trained).merged
        row = {"model": "network", "stage": stage.name, **merged.choices, "val": merged.score}
        merged.search.runner.record(merged.model, row)
        return Joint(trained)

    def _trained(self, stage: Stage, data: Sequence[tuple[Subset, Any]]) -> list[Candidate]:
        models = tie_cores([own.search.copy(own.model) for own in self.each])
        works = [
            Work(stage, *pair, own.strengths, own.search.settings, own.search.frozen)
            for own, pair in zip(self.each, data, strict=True)
        ]
        first = works[0]._replace(sessions=list(zip(models, works, strict=True))[1:])
        converged = self.lead.search.runner.run(models[0], [first]).converged
        return [
            replace(own, models=[model], converged=own.settled([stage], converged), finish=None)
            for own, model in zip(self.each, models, strict=True)
        ]

    def refitted_by(self, stage: Stage) -> "Joint":
        """The first whose final model is asked for has them all refitted, on all known data."""
        if not (self.each[1:] and self.lead.search.settings.refit):
            return self.map(lambda own: own.then(stage))

        @cache
        def together() -> list[tuple[Candidate, Subset]]:
            known = [_known(own.search, own.model) for own in self.each]
            trained = self._trained(stage, [(subset, None) for subset in known])
            return list(zip(trained, known, strict=True))

        def part(index: int) -> tuple[Candidate, Subset]:
            return together()[index]

        each = enumerate(self.each)
        return Joint([replace(own, refit=(stage,), finish=partial(part, n)) for n, own in each])


@contextmanager
def blaming(task: Task) -> Iterator[None]:
    """Bad input inside is this session's, and says so by its `rec`."""
    try:
        yield
    except InputError as error:
        vars(error).setdefault("rec", task.rec)
        raise


def _known(search: Search, model: Model) -> Subset:
    search.release()
    return search.data.subset(search.data.spans, model.memory, search.onsets)


def after_refit(first: Candidate, step: Callable[[Candidate, Subset], Candidate]) -> Any:
    """A `finish` that refits `first`, and then takes this step on the same data."""

    def finish() -> tuple[Candidate, Subset]:
        final, known = refitted(first)
        return step(final, known), known

    return finish


def tie_cores(models: Sequence[Model]) -> Sequence[Model]:
    """Make each tensor of the cores that equals the first model's be that very one."""
    first = models[0].get_submodule("cores").state_dict(keep_vars=True)
    for cores in (model.get_submodule("cores") for model in models[1:]):
        for name, own in cores.state_dict(keep_vars=True).items():
            owner, _, last = name.rpartition(".")
            layer, like = cores.get_submodule(owner), first.get(name)
            if hasattr(layer, last) and like is not None and torch.equal(own, like):
                setattr(layer, last, like)
    return models
