"""The groups' results, put together as one model and the entries of metrics.json."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from subunits import layers
from subunits.data.recording import Recording
from subunits.errors import InputError, warn
from subunits.evaluation.evaluating import Evaluation
from subunits.evaluation.scores import PARTS, Metrics, mean_score, score
from subunits.evaluation.significance import control_discoveries
from subunits.fitting.groups import Decision, Place
from subunits.fitting.runner import StageRunner
from subunits.fitting.sessions import Failures, Request, Session
from subunits.io.records import cells_of
from subunits.layers.outputs import Output
from subunits.layers.preprocess import rig_of
from subunits.models import GLM, Encoder, MixedCells, Model, SeparateCells, Sessions
from subunits.models.separate import join_filters
from subunits.models.sessions import tie
from subunits.training.monitor import SHARED
from subunits.training.scoring import block_scores
from subunits.training.subsets import Subset

Arrays = dict[str, NDArray]
_PASSES = ("passes", "passes_in_span")
_OF_THE_NETWORK = ("converged", "band_factor", "family", "chosen", "split", "subunits", *_PASSES)


class Outcome(NamedTuple):
    """All that is kept of one group's fit."""

    evaluations: dict[Place, Evaluation]
    failures: Failures
    decision: Decision


@dataclass
class Assembled:
    """Of one cell, one session or a whole fit. The arrays are named as in the run's folder."""

    model: Any
    metrics: Metrics
    filter_errors: NDArray | None = None
    curve_errors: Arrays = field(default_factory=dict)
    readings: Arrays = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Assembled":
        bands, cells = evaluation.findings.bands, enumerate(evaluation.findings.verdicts)
        readings = {f"cell{n}_{key}": v for n, cell in cells for key, v in cell.arrays.items()}
        errors = bands.filters, bands.curves or {}
        return cls(evaluation.model, evaluation.metrics(), *errors, readings, evaluation.warnings)

    def take_in(self, part: "Assembled", prefix: str, title: str) -> None:
        self.curve_errors |= {prefix + key: values for key, values in part.curve_errors.items()}
        self.readings |= {prefix + key: values for key, values in part.readings.items()}
        self.warnings += [f"{title}: {message}" for message in part.warnings]


def assemble(
    request: Request, sessions: Sequence[Session], outcomes: Sequence[Outcome], runner: StageRunner
) -> Assembled:
    """A cell or a session that could not be fitted has an `error`. If none could be, it raises."""
    done, failures = dict[int | None, Assembled](), Failures()
    for session in sessions:
        with failures.catching(session.place):
            if session.error:
                raise session.error
            done[session.place] = _of_session(session, outcomes, runner)
            done[session.place].metrics |= _before(request, session)
    if failures and sessions[0].name is None:
        raise failures[None]
    if not done:
        raise InputError(f"No session could be fitted. {next(iter(failures.values()))}")
    if sessions[0].name is None:
        whole = done[None]
        whole.metrics |= {"gaze": _gaze(sessions[0].rec)} if sessions[0].rec.fitted_gaze else {}
    else:
        whole = _of_sessions(sessions, done, failures)
        whole.metrics["shared"] = _shared(request, sessions, outcomes, done)
    if len(cells := cells_of(whole.metrics)) > 1:
        whole.metrics["discoveries"] = control_discoveries(cells)
    for message in whole.warnings:
        warn(message)
    return whole


def describe(data: Recording | Mapping[str, Recording]) -> Metrics:
    """The entry `data` of the metrics."""
    if isinstance(data, Recording):
        summary = {"name": data.name, "simulated": data.simulated, "summary": repr(data)}
        return summary | {"cells": data.cell_names}
    cells = [f"{name}/{cell}" for name, rec in data.items() for cell in rec.cell_names]
    return {
        "name": f"{len(data)} sessions",
        "simulated": any(rec.simulated for rec in data.values()),
        "summary": f"{len(data)} sessions, {len(cells)} cells",
        "cells": cells,
    }


def _of_session(session: Session, outcomes: Sequence[Outcome], runner: StageRunner) -> Assembled:
    rec, fitted, errors = session.rec, dict[int | None, Assembled](), dict[int | None, InputError]()
    decisions, provisional = [outcome.decision for outcome in outcomes], False
    for outcome in outcomes:
        errors |= {at.cell: e for at, e in outcome.failures.items() if at.session == session.place}
        for at, evaluation in outcome.evaluations.items():
            if at.session == session.place:
                fitted[at.cell] = Assembled.of(evaluation)
                provisional |= outcome.decision.provisional
    if not fitted:
        raise next(iter(errors.values()))
    for cell, part in fitted.items():
        runner.start(session.place, SHARED if cell is None and provisional else cell or 0)
        for monitor in runner.monitors:
            monitor.finish(part.model, rec if cell is None else rec.cell(cell), part.metrics)
    challenges = [d for d in decisions if d.challenge and d.challenge.session == session.place]
    families = {d.challenge.cell: list(d.families) for d in challenges if d.challenge}
    if None not in fitted:
        each = [fitted.get(n) or _unfitted(rec.cell(n), errors[n]) for n in range(rec.cells)]
        whole = _of_cells(each, rec)
        for decision in (decision for decision in decisions if session.place in decision.skipped):
            whole.metrics["families"] = list(decision.families)
        return whole
    if rec.cells == 1 and provisional:
        fitted[None].metrics["families"] = families.get(0, [])
        return fitted.get(0, fitted[None])
    return _with_network(fitted, families, rec) if provisional else fitted[None]


def _of_cells(cells: Sequence[Assembled], rec: Recording) -> Assembled:
    """Where only some cells have error bands, the errors of the others' filters are zero."""
    each = [cell.metrics for cell in cells]
    scored = [metrics for metrics in each if "error" not in metrics]
    passes = {key: float(np.mean([metrics[key] for metrics in scored])) for key in _PASSES}
    model = SeparateCells(cell.model for cell in cells)
    whole = Assembled(model, _summary(scored, scored) | passes | {"cells": each})
    if any(cell.filter_errors is not None for cell in cells):
        whole.filter_errors = join_filters(
            [0 * c.model.filters() if c.filter_errors is None else c.filter_errors for c in cells]
        )
    for n, (name, cell) in enumerate(zip(rec.cell_names, cells, strict=True)):
        cell.readings = {key.removeprefix("cell0_"): v for key, v in cell.readings.items()}
        whole.take_in(cell, f"cell{n}_", f"Cell {name}")
        if error := cell.metrics.get("error"):
            whole.warnings.append(f"Cell {name} was not fitted, and predicts its mean. {error}")
    return whole


def _with_network(
    fitted: Mapping[int | None, Assembled], families: Mapping[Any, list[Metrics]], rec: Recording
) -> Assembled:
    """A network of all the cells, of which some may have a better model of their own."""
    network, apart = fitted[None], sorted(cell for cell in fitted if cell is not None)
    common, cells = {key: network.metrics[key] for key in _OF_THE_NETWORK}, []
    for n, metrics in enumerate(network.metrics["cells"]):
        tried = {"families": families.get(n, []), "tried": []}
        cells.append(fitted.get(n) or Assembled(network.model[n], common | tried | metrics))
    whole = _of_cells(cells, rec)
    if len(apart) < rec.cells:
        whole.model = MixedCells(network.model, [fitted[n].model for n in apart], apart)
        whole.metrics["network"] = {k: v for k, v in network.metrics.items() if k != "cells"}
        replaced = tuple(f"cell{n}_" for n in apart)
        whole.readings |= {k: v for k, v in network.readings.items() if not k.startswith(replaced)}
        whole.warnings = [*network.warnings, *whole.warnings]
    return whole


def _of_sessions(
    sessions: Sequence[Session], done: Mapping[int | None, Assembled], failures: Failures
) -> Assembled:
    whole, each, gaze = Assembled(None, {}), dict[Any, Metrics](), {}
    for session in sessions:
        each[session.name] = {"data": describe(session.rec)}
        if session.place not in done:
            each[session.name]["error"] = error = str(failures[session.place])
            whole.warnings.append(f"Session {session.name} was not fitted. {error}")
            continue
        part, prefix = done[session.place], f"session{list(done).index(session.place)}_"
        each[session.name] |= part.metrics | {"warnings": part.warnings}
        whole.take_in(part, prefix, f"Session {session.name}")
        if part.filter_errors is not None:
            whole.curve_errors[f"{prefix}filter"] = part.filter_errors
        if session.rec.fitted_gaze:
            gaze[session.name] = _gaze(session.rec)
    names, fitted = [name for name in each if "error" not in each[name]], list(done.values())
    cells = [cell for part in fitted for cell in cells_of(part.metrics) if "error" not in cell]
    whole.model = Sessions(names, [part.model for part in fitted])
    whole.metrics = _summary([part.metrics for part in fitted], cells) | {"sessions": each}
    whole.metrics |= {"gaze": gaze} if gaze else {}
    return whole


def _summary(fits: Sequence[Metrics], cells: Sequence[Metrics]) -> Metrics:
    summary: Metrics = {part: mean_score([cell[part] for cell in cells]) for part in PARTS}
    summary["converged"] = all(fit["converged"] for fit in fits)
    return summary | {"flags": sorted({flag for fit in fits for flag in fit["flags"]})}


def _shared(
    request: Request,
    sessions: Sequence[Session],
    outcomes: Sequence[Outcome],
    done: Mapping[int | None, Assembled],
) -> list[Metrics]:
    """Who shares what. Cores that were trained as one are tied, so that they are saved once."""
    shared, cells, names = list[Metrics](), list[str](), []
    for outcome in (
        outcome for outcome in outcomes if outcome.decision.shares and outcome.evaluations
    ):
        among = [s for s in sessions if any(at.session == s.place for at in outcome.evaluations)]
        names, cell = [session.name for session in among], next(iter(outcome.evaluations)).cell
        if outcome.decision.shares == "model":
            cells += among[0].rec.cell_names if cell is None else [among[0].rec.cell_names[cell]]
        elif cored := [model for s in among if (model := done[s.place].model.shared())]:
            tie(cored)
            shared.append({"part": "core", "sessions": names})
    if request.run.share is not True and any(outcome.decision.pooling for outcome in outcomes):
        warn(
            f"The sessions are taken to be of the same cell(s) {', '.join(cells)}, and share "
            "their filters. If they are not, set share=false."
            if cells
            else "The sessions' cells differ on validation data, so each has a model of its own. "
            "To share one all the same, set share=true."
        )
    return [{"part": "model", "sessions": names, "cells": cells}] if cells else shared


def _before(request: Request, session: Session) -> Metrics:
    """The scores of a model to fine-tune, if it takes the recording as it is."""
    source: Encoder | None = request.source_for(session.name)
    if source is None or request.settings.tune == "cells":
        return {}
    try:
        source.check(session.rec)
    except InputError:
        return {}
    before, models = {}, source.over(session.rec)
    for part, spans in session.split._asdict().items():
        each = (block_scores(model, Subset.scored_by(model, rec, spans)) for model, rec in models)
        before[part] = mean_score([score(blocks) for blocks in each])
    return {"before": before}


def _gaze(rec: Recording) -> Metrics:
    return dict(zip(("gaze_offset", "gaze_scale"), rec.fitted_gaze, strict=True))


@torch.no_grad()
def _unfitted(rec: Recording, error: InputError) -> Assembled:
    """With a model that predicts the cell's mean."""
    bank = layers.FreeFilters(1, rec.space, layers.LagBasis(rec.bin_width, rec.dt, rec.upsample))
    bank.weight.zero_()
    total, bins = rec.totals.sum(), rec.showings.sum()
    if rec.spiking:
        output: Output = layers.ExpOutput()
        output.threshold.fill_(-np.log(max(total, 0.5) / max(bins, rec.bins)))
    else:
        output = layers.LinearOutput(1, layers.Gaussian(total / max(bins, 1)))
        output.get_parameter("likelihood.baseline").zero_()
    model: Model = GLM(layers.Preprocess(**rig_of(rec)), bank, output)
    return Assembled(model, {"error": str(error)})
