"""The parts of a fitted model that belong to one recording, made anew where another needs that."""

import copy
from dataclasses import replace

import numpy as np
import torch

from subunits import layers
from subunits.errors import InputError
from subunits.fitting.behaviour import starting_terms
from subunits.fitting.observation import KINDS, apparent_decay, is_slow, measure_likelihood
from subunits.fitting.task import Task
from subunits.layers.continuous import Continuous
from subunits.layers.outputs import Output
from subunits.layers.terms import Term
from subunits.models import Model
from subunits.training import scoring
from subunits.training.subsets import Subset

_SPREADS = 3  # a signal whose mean or spread differs by more is in other units


def outputs_for(model: Model, task: Task, other_cells: bool) -> dict[str, Output]:
    """Those worth a try, the simplest first, by what each changes."""
    old, named = model.likelihood, task.settings.named("likelihood", None)
    suits = named in (None, old.name) and _takes(old, task)
    fixed = "output.threshold" in model.fixed
    found, dye = {}, old.indicator
    if suits and not other_cells and _same_units(old, task) and task.is_open("indicator"):
        found[""] = model.output
        slower = not dye or apparent_decay(task) > _SPREADS * dye.decay.max()
        if fixed or not (is_slow(task) and slower):
            return found
    if suits and old.name not in KINDS:  # the user's own
        return found or {"": _holding(model, type(old).measure(task.rec, task.data.train))}
    own = task.under(likelihood=old.name) if suits else task
    tried = is_slow(task) and task.is_open("indicator") and not (fixed and suits)
    for slow in (False, True) if tried else (False,):
        new = measure_likelihood(replace(own, slow=slow), signed=not fixed)
        words = [] if suits and (other_cells or new.of_counts) else [f"a new {new.name} likelihood"]
        if new.indicator or dye:
            words.append("an indicator" if new.indicator else "no indicator")
        found.setdefault(" with ".join(words), _holding(model, new))
    return found


def _takes(likelihood: layers.Likelihood, task: Task) -> bool:
    try:
        likelihood.check(task.rec)
    except InputError:
        return False
    return True


def _same_units(old: layers.Likelihood, task: Task) -> bool:
    if not isinstance(old, Continuous):
        return True
    new = type(old).measure(task.rec, task.data.train)
    return _alike(old.mean, np.abs(old.scale), new.mean, new.scale)


def _alike(mean: np.ndarray, scale: np.ndarray, new_mean: np.ndarray, new: np.ndarray) -> bool:
    apart = np.maximum(np.maximum(new / scale, scale / new), np.abs(new_mean - mean) / scale)
    return bool((apart < _SPREADS).all())


def _holding(model: Model, likelihood: layers.Likelihood) -> Output:
    """The model's output with this likelihood, or a softplus where its form allows no other."""
    old, bound = model.output, "output.threshold" in model.fixed
    negative = isinstance(old, layers.LinearOutput) and likelihood.pins_scale
    if negative or (bound and likelihood.of_counts != old.likelihood.of_counts):
        return layers.SoftplusOutput(old.cells, likelihood).to(old.threshold.device)
    output = copy.deepcopy(old)
    output.likelihood = likelihood.to(old.threshold.device)
    return output


def terms_for(model: Model, task: Task) -> tuple[dict[str, Term], list[str]]:
    """Those of the model that the recording can feed, with its covariates; and what changed."""
    rec, terms, changes = task.rec, dict[str, Term](), []
    new = starting_terms(rec, task.data.train, task.settings, model.likelihood)
    old, own = dict(model.terms.items()).get("covariates"), new.get("covariates")
    same = _covers(old, own) if isinstance(own, layers.Covariates) else False
    for name, term in model.terms.items():
        assert isinstance(term, Term)
        reads_spikes = isinstance(term, layers.SpikeHistory | layers.Coupling)
        lacks = isinstance(term, layers.Coupling) and term.cells != rec.neighbour_count
        if lacks or (reads_spikes and (rec.images or not rec.spiking)):
            changes.append(f"no {name}")
        elif isinstance(term, layers.Covariates | layers.CovariateFilter):
            if same:
                terms[name] = term
        elif not isinstance(term, layers.Drift):  # which belongs to one recording
            terms[name] = term
    if not same and (old or own):
        changes.append(
            f"weights for {len(rec.covariate_names)} covariate(s)" if own else "no covariates"
        )
    added = {name: term.to(task.device) for name, term in new.items() if name not in terms}
    changes += [name.replace("_", " ") for name in added if name != "covariates"]
    return terms | added, changes


def _covers(old: torch.nn.Module | None, new: layers.Covariates) -> bool:
    if not isinstance(old, layers.Covariates):
        return old is not None
    if len(old.mean) != len(new.mean) or (old.names and new.names and old.names != new.names):
        return False
    return _alike(old.mean, old.scale, new.mean, new.scale)


@torch.no_grad()
def match_height(model: Model, train: Subset) -> None:
    """Scale F to the new response, so that the threshold need not move and change its shape."""
    if isinstance(model.output, layers.SoftplusOutput):
        u = scoring.signal(model, train, model.generator, 2**15)
        ratio = scoring.level(model, train) / model.output(u).mean(1, keepdim=True)
        model.output.log_alpha.add_(ratio.nan_to_num(1).clamp(1e-4, 1e4).log())
