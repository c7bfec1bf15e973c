"""The public interface as plain values, and the recordings on which saved models are checked."""

import inspect

import numpy as np

import subunits as su
from subunits import settings

MODULES = ("analysis", "datasets", "layers", "models", "plots", "training")
METHODS = {
    "Fit": ["save", "load", "export", "table"],
    "ConditionComparison": ["save"],
    "Comparison": ["save"],
    "training.EncodingModule": ["load_from_checkpoint"],
    "Recording": ["cell", "excerpt", "end_to_end"],
    "layers.Preprocess": ["measure"],
    "layers.CentreSurroundFilters": ["widths"],
    "models.Model": ["predict", "filters", "traces", "weights"],
    "models.SeparateCells": ["predict", "filters"],
    "models.Sessions": ["session", "predict"],
    "models.CBSM": ["conductances", "voltage"],
    "models.Conv": ["kernels", "pooling_weights", "release"],
    "models.Network": ["members", "pooling_maps", "readership"],
    "models.Energy": ["kernel", "eigenvalues"],
}


def _parameters(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return []
    bare = inspect.signature(thing).parameters.values()
    return [
        "(keyword) " * (p.kind == p.KEYWORD_ONLY) + str(p.replace(annotation=p.empty)) for p in bare
    ]


def signatures():
    things = {name: getattr(su, name) for name in su.__all__}
    for module in MODULES:
        things |= {f"{module}.{n}": getattr(things[module], n) for n in things[module].__all__}
    for owner, names in METHODS.items():
        things |= {f"{owner}.{name}": getattr(things[owner], name) for name in names}
    return {name: _parameters(thing) for name, thing in things.items()}


def config_keys():
    groups = ("model", "data", "trainer", "experiment")
    files = ["config", "compare", *(f"{g}/{name}" for g in groups for name in settings.options(g))]
    return {file: sorted(set(settings.defaults(file)) - {"hydra"}) for file in files}


def probe(model):
    """A recording that owes nothing to a random generator, whose streams may change."""
    first = model[0] if isinstance(model, su.models.SeparateCells) else model
    cells, layout = len(model) if first is not model else model.cells, first.preprocess
    frames = 60 + first.memory
    ticks = np.arange(frames * int(np.prod(layout.space))).reshape(frames, *layout.space)
    counts = np.arange(frames * layout.upsample * cells).reshape(-1, cells) % 37 == 0
    covariates = np.cos(np.arange(frames)) if "covariates" in first.terms else None
    timing = {"dt": layout.dt, "upsample": layout.upsample}
    given = {"counts": counts} if first.likelihood.of_counts else {"response": counts + 1.0}
    given |= {"channels": "none", "covariates": covariates}
    return su.Recording(1.5 * np.sin(0.37 * ticks**2), **given, **timing)


def predictions(model):
    model = model.session(1) if isinstance(model, su.models.Sessions) else model
    return model.predict(probe(model))[-40:]
