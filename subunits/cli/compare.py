"""`subunits-compare`: several models on the same folds."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from subunits import settings
from subunits.cli.extensions import load_data
from subunits.cli.shell import launch, plain_errors, run_folder
from subunits.records import claim

_USAGE = """Cross-validate models on the same folds, and rank them. `model.` keys apply to all.

  subunits-compare 'models=[glm,gqm,nim]' data=on_off model.history=0
"""


def compare_main() -> None:
    launch(_task, "compare", _USAGE)


def _task(cfg: DictConfig) -> None:
    with plain_errors():
        config: Any = OmegaConf.to_container(cfg, resolve=True)
        out = claim(Path(str(run_folder(config.pop("out")))), config.pop("overwrite"))
        usual = settings.defaults("shared/model")
        named = {k: v for k, v in config.pop("model").items() if k not in usual or v != usual[k]}
        print(rec := load_data(config.pop("data")), flush=True)
        from subunits.comparison import compare
        from subunits.report.summary import print_ranking

        result = compare(config.pop("models"), rec, **config, **named)
        result.save(out, overwrite=True)
    print_ranking(result.ranking)
    print(f"{result.verdict}\nFolder: {out}")
