"""`subunits-compare`: several models on the same folds."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from subunits import settings
from subunits.cli.extensions import load_data
from subunits.cli.sessions import data_configs
from subunits.cli.shell import launch, plain_errors, run_folder
from subunits.errors import InputError
from subunits.io.records import claim, gain_unit

_USAGE = """Cross-validate models on the same folds, and rank them. `model.` keys apply to all.

  subunits-compare 'models=[glm,gqm,nim]' data=on_off model.history=0

With conditions, test what differs between recordings of the same cells.

  subunits-compare 'models=[nim]' data=file 'conditions={control:a.npz,drug:b.npz}'
"""


def compare_main() -> None:
    launch(_task, "compare", _USAGE)


def _task(cfg: DictConfig) -> None:
    with plain_errors():
        config: Any = OmegaConf.to_container(cfg, resolve=True)
        out = claim(Path(str(run_folder(config.pop("out")))), config.pop("overwrite"))
        usual = settings.defaults("shared/model")
        named = {k: v for k, v in config.pop("model").items() if k not in usual or v != usual[k]}
        if (conditions := config.pop("conditions")) is not None:
            _compare_conditions(data_configs(conditions, config.pop("data")), config | named, out)
            return
        print(rec := load_data(config.pop("data")), flush=True)
        from subunits.api import compare
        from subunits.report.summary import print_ranking

        result = compare(config.pop("models"), rec, **config, **named)
        result.save(out, overwrite=True)
    print_ranking(result.ranking)
    print(f"{result.verdict}\nFolder: {out}")


def _compare_conditions(data: dict[str, Any], config: dict[str, Any], out: Path) -> None:
    models, _ = config.pop("models"), config.pop("k")
    if models != settings.defaults("compare").models and len(models) != 1:
        raise InputError("conditions are compared under one model. Name it, as in models=[nim].")
    recs = {name: load_data(own) for name, own in data.items()}
    print(*recs.values(), sep="\n", flush=True)
    from subunits.api import compare_conditions
    from subunits.report import summary

    result = compare_conditions(models[-1], recs, **config)
    result.save(out, overwrite=True)
    header, *rows = summary.condition_rows(result.verdicts, gain_unit(result.fit.metrics["val"]))
    summary.print_table(header, rows)
    print(f"{summary.what_differs(result.verdicts)}\nFolder: {out}")
