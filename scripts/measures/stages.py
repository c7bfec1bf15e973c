"""What each stage of a recipe gains, on validation data alone. Each is switched off in turn."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from pkgutil import resolve_name
from typing import Any
from unittest import mock

import numpy as np

import subunits as su
from subunits.data.splits import make_split
from subunits.fitting.groups import group
from subunits.fitting.network.forms import Forms
from subunits.fitting.search import Candidate, on_common_bins
from subunits.fitting.search.runner import StageRunner
from subunits.fitting.selection import select
from subunits.fitting.sessions import Request, split
from subunits.run import Run
from subunits.training.effort import EFFORTS

from measures.shared import PROTOCOL, Lines, recording, test_score

Case = tuple[str, str, su.Recording, dict[str, Any]]  # a name, a family, the data and settings
Switch = tuple[str, Callable]  # a function of the package, and what stands in for it


def _unchanged(given: Any, *_: Any) -> Any:
    return given


_PLAUSIBLE = Forms.plausible
_OF_ONE_CELL: dict[str, Switch] = {
    "The trial model of the lengths": (
        "fitting.layout.lengths.needed",
        lambda _, layout, __: (layout.window, layout.history),
    ),
    "The rough fits of an indicator": ("fitting.fresh._with_indicator", _unchanged),
    "Turning subunits round": ("fitting.recipes.mirroring.turn_round", lambda *_: None),
    "Going back to fixed nonlinearities": ("fitting.recipes.upstream.try_fixed", _unchanged),
    "Dropping an idle history": ("fitting.recipes.common.without_idle_history", _unchanged),
    "Other forms of the filters": ("fitting.recipes.common.choose_filters", lambda _, kept: kept),
    "Stronger priors": ("fitting.recipes.common.check_evidence", _unchanged),
    "A last fit of the output": ("fitting.recipes.common.with_output", _unchanged),
}
_OF_A_NETWORK: dict[str, Switch] = {
    "The race among forms": (
        "fitting.network.forms.Forms.plausible",
        lambda forms: _PLAUSIBLE(forms)[:1],
    ),
    "Kernels that start from the STAs": ("fitting.network.forms.start_separable", lambda *_: 0),
    "Steps along the readout's principal axes": (
        "training.solvers.averaging.rotated_weights",
        lambda _: [],
    ),
    "Jitter": ("fitting.network.steps.tolerated_jitter", lambda _: 0),
    "Solved readouts": ("fitting.network.steps.takes_fields", lambda _: False),
}


def _single_cells() -> Iterator[Case]:
    yield "the LGN cell", "nim", su.datasets.butts2011(), {}
    v1 = su.datasets.rust2005()
    yield "a third of the V1 cell", "nim", v1.excerpt(v1.trials[:6]), {"history": 0}
    for name in ("ribbon_binary", "ribbon_gaussian", "ribbon_binary_dff", "clamp_current"):
        yield f"`{name}`", "nim", su.read(recording(name)), {}
    for name in ("liu2017_crop", "dendrite_calcium", "harper2016"):
        rec = su.read(recording(name))
        for cell, family in {1: "glm", 3: "gqm", 5: "nim"}.items():
            yield f"cell {cell} of `{name}`", family, rec.cell(cell), {"history": 0}
    for name in ("v1", "on_off", "five_subunits", "lgn", "calcium"):
        yield f"`{name}`", "nim", getattr(su.datasets, name)(), {}


def _populations() -> Iterator[Case]:
    single, cortex = {"history": 0, "members": 1}, su.read(recording("harper2016"))
    yield "the cortex", "network", cortex, single | PROTOCOL
    yield "the cortex, quickly", "network", cortex, single | PROTOCOL | {"effort": "quick"}
    yield "the salamander", "network", su.read(recording("liu2017_crop")), single | {"test": 1 / 6}
    yield "the dendrites", "network", su.read(recording("dendrite_calcium")), single | {"test": 0.2}
    pictures = su.read(recording("cowley2023"), images=True, channels="last")
    yield "V4", "network", pictures, single | {"test": 0.5}
    yield "V4, at `depth=3`", "network", pictures, single | {"test": 0.5, "depth": 3}


def _winner(family: str, rec: su.Recording, settings: dict[str, Any]) -> Candidate:
    run = Run(family, settings)
    request = Request(family, run.settings, run.run)
    (cells,) = group(request, split(request, rec))
    return select(cells, StageRunner()).winners[0].candidate


def _watched(stage: str, switch: Switch, acted: set[str]) -> Any:
    """Note the stage in `acted` if it returns anything that its stand-in would not."""
    real = resolve_name(target := f"subunits.{switch[0]}")

    def watching(*given: Any) -> Any:
        if (found := real(*given)) != switch[1](*given):
            acted.add(stage)
        return found

    return mock.patch(target, watching)


def _gains(cases: Iterable[Case], switches: dict[str, Switch]) -> Lines:
    gains: dict[str, dict[str, float]] = {stage: {} for stage in switches}
    for name, *case in cases:
        acted = set[str]()
        with ExitStack() as patches:
            for stage, switch in switches.items():
                patches.enter_context(_watched(stage, switch, acted))
            usual = _winner(*case)
        for stage in acted:
            with mock.patch(f"subunits.{switches[stage][0]}", switches[stage][1]):
                with_it, without = on_common_bins(usual, _winner(*case))
            gains[stage][f"`{case[0]}` on {name}"] = 1 - without.score / with_it.score
    for stage, found in gains.items():
        yield stage, _summary(found)


def _summary(gains: dict[str, float]) -> str:
    if not gains:
        return "Changes no fit"
    best, median = max(gains, key=gains.__getitem__), np.median(list(gains.values()))
    return f"Acts in {len(gains)}: median {median:+.1%}, best {gains[best]:+.1%} ({best})"


def stages() -> Lines:
    return _gains(_single_cells(), _OF_ONE_CELL)


def network_stages() -> Lines:
    return _gains(_populations(), _OF_A_NETWORK)


def restarts() -> Lines:
    """Of the families that start more than once."""
    cells = [(name, rec, settings) for name, _, rec, settings in _single_cells()][::2]
    counted = {"excitatory": 2, "suppressive": 2}
    once = {"normal": EFFORTS["normal"]._replace(restarts=1)}
    for family, named in {"clustering": {}, "nim": counted}.items():
        gains = {}
        for name, rec, settings in cells:
            if family != "clustering" or (rec.spiking and rec.space):
                usual = _winner(family, rec, settings | named)
                with mock.patch.dict(EFFORTS, once):
                    usual, without = on_common_bins(usual, _winner(family, rec, settings | named))
                gains[name] = 1 - without.score / usual.score
        yield f"A second start of `{family}`", _summary(gains)


def refit() -> Lines:
    """No validation data are left after it, so the test data are cut off and split anew."""
    gains = {}
    for name, family, rec, settings in [*_single_cells(), *islice(_populations(), 1, 4)]:
        parts = make_split(rec, settings.get("val", "auto"), settings.get("test", "auto"))
        known = rec.excerpt(np.array(sorted([*parts.train.tolist(), *parts.val.tolist()])))
        plain = {"verdicts": False, "resamples": 0, "val": "auto", "test": "auto"}
        fits = (su.fit(family, known, **settings | plain, refit=each) for each in (True, False))
        usual, without = map(test_score, fits)
        if usual > 0:
            gains[f"`{family}` on {name}"] = 1 - without / usual
    yield "The refit", _summary(gains)


ROWS = (stages, network_stages, restarts, refit)
