"""`subunits-predict`: a fitted run's response to a new stimulus, and its score if it can be had."""

import argparse
import json
from pathlib import Path
from typing import Any

import yaml

from subunits.cli.shell import importing, plain_errors
from subunits.errors import InputError, warn
from subunits.io import records

_FORMATS = (".npz", ".mat", ".csv")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("subunits-predict", description=__doc__)
    parser.add_argument("run", type=Path, help="a run's folder, or a saved model")
    parser.add_argument("stimulus", help="any file that data=file reads")
    parser.add_argument(
        "more",
        nargs="*",
        metavar="RESPONSE | data.KEY=VALUE",
        help="the response's file, if another; and keys of data=file",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("prediction.npz"), help=", ".join(_FORMATS)
    )
    parser.add_argument("--session", help="whose model to use, where the run has several")
    parser.add_argument("--trials", type=int, default=0, help="also simulate so many trials")
    parser.add_argument("--seed", type=int, default=0, help="of those trials")
    parser.add_argument("--overwrite", action="store_true", help="replace the file --out")
    arguments = parser.parse_intermixed_args()
    if arguments.out.suffix not in _FORMATS:
        parser.error(f"--out must end in one of {', '.join(_FORMATS)}.")
    if min(arguments.trials, arguments.seed) < 0 or (
        arguments.trials and arguments.out.suffix == ".csv"
    ):
        parser.error("--trials and --seed must be 0 or more, and trials need a .npz or .mat file.")
    return arguments


def _keys(words: list[str]) -> tuple[list[str], dict[str, Any]]:
    """Further files, and the keys."""
    files = [word for word in words if "=" not in word or Path(word).exists()]
    pairs = (word.removeprefix("data.").split("=", 1) for word in words if word not in files)
    if files[1:]:
        raise InputError(f"Give one file for the response, not {' and '.join(files)}.")
    return files, {key: _value(text) for key, text in pairs}


def _value(text: str) -> Any:
    try:
        value = yaml.safe_load(text)
        return float(value) if isinstance(value, str) and value[:1].isdigit() else value
    except (yaml.YAMLError, ValueError):
        return text


def _matched(fitted: list[str] | None, given: list[str]) -> list[int] | None:
    """The place of each of the run's cells in the new file. None if they go by position."""
    if not fitted or fitted == given:
        return None
    if set(fitted) <= set(given):
        return [given.index(name) for name in fitted]
    told = f"The run has the cells {', '.join(fitted[:20])}, but the file {', '.join(given[:20])}."
    unnamed = [str(n) for n in range(len(given))] in (fitted, given)
    if len(fitted) != len(given) or (set(fitted) & set(given) and not unnamed):
        raise InputError(f"{told} Give a file with the run's cells, or the stimulus alone.")
    warn(f"{told} They are matched by position.")
    return None


def predict_main() -> None:
    arguments = _arguments()
    with plain_errors():
        files, given = _keys(arguments.more)
        for path in map(Path, (arguments.run, arguments.stimulus, *files)):
            if not path.expanduser().exists():
                raise InputError(f"There is no file {path}.")
        if arguments.out.exists() and not arguments.overwrite:
            raise InputError(
                f"{arguments.out} exists. Name another with --out, or add --overwrite."
            )
        _predict(arguments, files, given | {"path": [arguments.stimulus]})


def _predict(arguments: argparse.Namespace, files: list[str], given: dict[str, Any]) -> None:
    with importing():
        from subunits.analysis.simulation import mean_prediction, simulate
        from subunits.analysis.subject import model_of
        from subunits.evaluation.scoresheet import scores_on
        from subunits.io.reading.like import Layout, read_like
        from subunits.io.storage import load
        from subunits.models import Sessions
        from subunits.report import export, summary
        from subunits.settings import defaults
        from subunits.training.cores import taking_cores

    model, folder = load(arguments.run), arguments.run.expanduser()
    if arguments.session is None and isinstance(model, Sessions):
        raise InputError(
            f"The run has the sessions {', '.join(model.names)}. Name one with --session."
        )
    model = model if arguments.session is None else model.session(arguments.session)
    first, cells = model_of(model, 0)[0], model.cells
    own, spiking = first.preprocess, first.likelihood.of_counts
    config = records.read_config(folder) if (folder / "config.yaml").is_file() else {}
    fitted = config.get("sessions", {}).get(arguments.session, config.get("data"))
    fitted = fitted if isinstance(fitted, dict) and fitted.get("name") == "file" else {}
    if own.frame_channels is not None and not fitted.get("channels"):
        fitted["channels"] = "last" if own.frame_channels == -1 else "first"
    given |= {"spikes_path" if spiking else "response_path": file for file in files}
    layout = Layout(own.space, own.dt, own.upsample, cells, spiking)
    rec, answered, taken = read_like(fitted, given, layout)
    if taken:
        print("As in the run:", *(f"data.{key}={value}" for key, value in taken.items()))
    print(rec if answered else f"{rec.name}: {rec.frames} frames, and no response")
    metrics = records.read_metrics(folder) if (folder / records.METRICS_FILE).is_file() else {}
    names = metrics.get("sessions", {}).get(arguments.session, metrics).get("data", {}).get("cells")
    if answered and (order := _matched(names, rec.cell_names)):
        rec = rec.cell(order)
    model.check(rec)
    if not answered and any("coupling" in model_of(model, n)[0].terms for n in range(cells)):
        raise InputError("The model is coupled to other cells' spikes, so it needs the response.")
    with taking_cores(defaults("shared/trainer")):
        arrays: dict[str, Any] = {
            "prediction": mean_prediction(model, rec),
            "bin_width": rec.bin_width,
        }
        if arguments.trials:
            arrays["simulated"] = simulate(model, rec, arguments.trials, arguments.seed)
        scores = scores_on(model, rec, rec.trials) if answered else None
    if scores:
        summary.print_new_scores(scores, rec.cell_names)
        arrays["scores"] = json.dumps(scores)
    export.write_arrays(
        arguments.out,
        arrays | {"cell_names": rec.cell_names if answered else names or rec.cell_names},
    )
    print(f"Written: {arguments.out}")
