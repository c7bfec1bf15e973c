"""Several recordings in one fit: each has its own split, scaling and scores."""

import warnings
from collections.abc import Mapping
from typing import Any

from subunits.data.overlap import kept_apart
from subunits.data.recording import Recording, require_recording
from subunits.dispatch import fit_recording
from subunits.errors import InputError, SubunitsWarning, warn
from subunits.evaluation.scores import PARTS, Metrics, mean_score
from subunits.fitting.runner import StageRunner
from subunits.io.records import cells_of
from subunits.models import Encoder, Sessions
from subunits.pipeline import Outcome, split_of
from subunits.sessions.one_core import on_shared_cores
from subunits.sessions.one_model import as_one_model
from subunits.sessions.plan import Plan
from subunits.settings import AUTO, Settings, unknown


def named(data: Any) -> Recording | dict[str, Recording]:
    """One recording as it is, and several by name. Those of a list are numbered, if need be."""
    if not isinstance(data, Mapping | list | tuple):
        require_recording(data)
        return data
    recs = list(data.values() if isinstance(data, Mapping) else data)
    for rec in recs:
        require_recording(rec)
    names = [str(name) for name in data] if isinstance(data, Mapping) else [r.name for r in recs]
    if not isinstance(data, Mapping) and (len(set(names)) < len(names) or "recording" in names):
        names = [str(n) for n in range(len(recs))]
    if not recs or len(set(names)) < len(names):
        raise InputError(f"Give one session or more, each under a name of its own: {names}.")
    return dict(zip(names, recs, strict=True))


def describe(rec: Recording) -> Metrics:
    return {
        "name": rec.name,
        "simulated": rec.simulated,
        "summary": repr(rec),
        "cells": rec.cell_names,
    }


def describe_all(recs: Mapping[str, Recording]) -> Metrics:
    cells = [f"{name}/{cell}" for name, rec in recs.items() for cell in rec.cell_names]
    return {
        "name": f"{len(recs)} sessions",
        "simulated": any(rec.simulated for rec in recs.values()),
        "summary": f"{len(recs)} sessions, {len(cells)} cells",
        "cells": cells,
    }


def fit_sessions(
    model: str | Encoder,
    recs: Mapping[str, Recording],
    settings: Settings,
    run: Settings,
    runner: StageRunner,
) -> Outcome:
    """A session that cannot be fitted has an `error` in its metrics, and stops nothing."""
    plan = _planned(model, recs, settings, run, runner)
    if run.share is not False and plan.left:
        cored = (
            model in ("network", AUTO)
            if isinstance(model, str)
            else not model.sources()[0].identifiable
        )
        if cored:
            on_shared_cores(plan)
        else:
            as_one_model(plan)
    for name in runner.progress.through(plan.left):
        with plan.working_on(name):
            own = model.session(name) if name in getattr(model, "names", ()) else model  # type: ignore[union-attr]
            plan.done[name] = fit_recording(own, plan.recs[name], settings, plan.run, runner)
    runner.enter_session(None)
    return _gathered(plan, recs)


def _planned(
    model: str | Encoder,
    recs: Mapping[str, Recording],
    settings: Settings,
    run: Settings,
    runner: StageRunner,
) -> Plan:
    plan = Plan(model, dict(recs), settings, Settings(run | {"val": AUTO, "test": AUTO}), runner)
    for name in (
        name for key in ("val", "test") if isinstance(run[key], dict) for name in run[key]
    ):
        if name not in recs:
            raise unknown("session", name, list(recs))
    splits, movable = {}, []
    for name, rec in recs.items():
        own = {k: v.get(name, AUTO) if isinstance(v, dict) else v for k, v in run.items()}
        with (
            plan.working_on(name),
            warnings.catch_warnings(action="ignore", category=SubunitsWarning),
        ):
            splits[name] = split_of(rec, Settings(own))
            listed = any(isinstance(own[key], list) for key in ("val", "test"))
            if not (listed or (rec.split is not None and own["test"] == AUTO)):
                movable.append(name)
    ready = {name: recs[name] for name in splits}
    for name, split in (kept_apart(ready, splits, movable) if ready else {}).items():
        with plan.working_on(name), warnings.catch_warnings(record=True) as caught:
            plan.recs[name] = recs[name].under(split)
            if not (len(split.train) and len(split.val)):
                raise InputError("Other sessions are tested on all that it could be trained on.")
            split_of(plan.recs[name], plan.run)
        for warning in caught:
            warn(f"Session {name}: {warning.message}")
    return plan


def _gathered(plan: Plan, recs: Mapping[str, Recording]) -> Outcome:
    if not plan.done:
        raise InputError(f"No session could be fitted. {next(iter(plan.failed.values()))}")
    done = {name: plan.done[name] for name in recs if name in plan.done}
    each: dict[str, Metrics] = {}
    notes, errors, readings = list(plan.notes), dict[str, Any](), dict[str, Any]()
    for name, rec in recs.items():
        if name not in done:
            each[name] = {"data": describe(rec), "error": plan.failed[name]}
            notes.append(f"Session {name} was not fitted. {plan.failed[name]}")
            continue
        outcome, prefix = done[name], f"session{list(done).index(name)}_"
        each[name] = {"data": describe(rec), **outcome.metrics, "warnings": list(outcome.warnings)}
        notes += [f"Session {name}: {message}" for message in outcome.warnings]
        readings |= {prefix + key: values for key, values in (outcome.readings or {}).items()}
        errors |= {prefix + key: values for key, values in (outcome.curve_errors or {}).items()}
        if outcome.filter_errors is not None:
            errors[f"{prefix}filter"] = outcome.filter_errors
    cells = [cell for name in done for cell in cells_of(each[name])]
    metrics: Metrics = {part: mean_score([c[part] for c in cells if part in c]) for part in PARTS}
    metrics["converged"] = all(each[name]["converged"] for name in done)
    metrics["flags"] = sorted({flag for name in done for flag in each[name]["flags"]})
    metrics |= {"shared": plan.shared, "sessions": each}
    model = Sessions(list(done), [outcome.model for outcome in done.values()])
    return Outcome(model, metrics, None, errors or None, notes, readings or None)
