"""`subunits-compare`: several models on the same folds, or one model in several conditions."""

from omegaconf import DictConfig

from subunits import settings
from subunits.cli import configs, names
from subunits.cli.shell import launch, plain_errors, run_folder
from subunits.errors import InputError
from subunits.io.folders import OF_A_COMPARISON, claim
from subunits.io.records import gain_unit

_USAGE = """Cross-validate models on the same folds, and rank them. `model.` keys apply to all.

  subunits-compare 'models=[glm,gqm,nim]' data=on_off model.history=0
  subunits-compare 'models=[glm,network]' data=file 'sessions=[monday.npz,tuesday.npz]'

With conditions, test what differs between recordings of the same cells.

  subunits-compare 'models=[nim]' data=file 'conditions={control:a.npz,drug:b.npz}'
"""


def compare_main() -> None:
    launch(_task, "compare", _USAGE)


@plain_errors()
def _task(cfg: DictConfig) -> None:
    config = names.as_dictionary(cfg)
    overwrite = config.pop("overwrite")
    out = claim(str(run_folder(config.pop("out"))), overwrite, OF_A_COMPARISON)
    config |= settings.changed(config.pop("model"), settings.defaults("shared/model"))
    models, sessions, conditions = map(config.pop, ("models", "sessions", "conditions"))
    if conditions is not None:
        if sessions is not None:
            raise InputError("Each of the conditions is one recording, so leave out sessions.")
        if models != settings.defaults("compare").models and len(models) != 1:
            raise InputError(
                "conditions are compared under one model. Name it, as in models=[nim]."
            )
    listed = sessions if conditions is None else conditions
    data = configs.load(configs.data_configs(listed, config.pop("data")))
    from subunits import api
    from subunits.report import summary

    if conditions is None:
        ranked = api.compare(models, data, **config)
        ranked.save(out, overwrite)
        table, sentence = summary.ranking_table(ranked.ranking), ranked.verdict
    else:
        del config["k"]
        found = api.compare_conditions(models[-1], data, **config)
        found.save(out, overwrite)
        table = summary.condition_table(found.verdicts, gain_unit(found.fit.metrics["val"]))
        sentence = summary.what_differs(found.verdicts)
    summary.print_table(*table)
    print(f"{sentence}\nFolder: {out}")
