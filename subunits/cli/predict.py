"""`subunits-predict`: a fitted run's response to a new stimulus, and its score if it can be had."""

import argparse
import json
from pathlib import Path
from typing import Any

import yaml

from subunits.cli.names import is_name
from subunits.cli.shell import importing, plain_errors
from subunits.errors import InputError, warn
from subunits.io import records
from subunits.settings import defaults

_FORMATS = (".npz", ".mat", ".csv")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("subunits-predict", description=__doc__)
    parser.add_argument("run", type=Path, help="a run's folder, or a saved model")
    parser.add_argument("stimulus", help="any file that data=file reads")
    more = "other files, of the response or of covariates; and keys of data=file"
    parser.add_argument("more", nargs="*", metavar="FILE | data.KEY=VALUE", help=more)
    parser.add_argument("--out", type=Path, default="prediction.npz", help=", ".join(_FORMATS))
    parser.add_argument("--session", help="whose model to use, where the run has several")
    parser.add_argument("--trials", type=int, default=0, help="also simulate so many trials")
    parser.add_argument("--seed", type=int, default=0, help="of those trials")
    parser.add_argument("--overwrite", action="store_true", help="replace the file --out")
    arguments = parser.parse_intermixed_args()
    if arguments.out.suffix not in _FORMATS:
        parser.error(f"--out must end in one of {', '.join(_FORMATS)}.")
    trials_in_text = arguments.trials and arguments.out.suffix == ".csv"
    if min(arguments.trials, arguments.seed) < 0 or trials_in_text:
        parser.error("--trials and --seed must be 0 or more, and trials need a .npz or .mat file.")
    return arguments


def _value(key: str, text: str) -> Any:
    try:
        if is_name(key, text) and text != "null":
            listed_or_quoted = text.startswith(("[", "{", "'", '"'))
            return yaml.load(text, yaml.BaseLoader) if listed_or_quoted else text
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
    mismatch = (
        f"The run has the cells {', '.join(fitted[:20])}, but the file {', '.join(given[:20])}."
    )
    unnamed = [str(n) for n in range(len(given))] in (fitted, given)
    if len(fitted) != len(given) or (set(fitted) & set(given) and not unnamed):
        raise InputError(f"{mismatch} Give a file with the run's cells, or the stimulus alone.")
    warn(f"{mismatch} They are matched by position.")
    return None


@plain_errors()
def predict_main() -> None:
    arguments = _arguments()
    files = [word for word in arguments.more if "=" not in word or Path(word).exists()]
    pairs = (w.removeprefix("data.").split("=", 1) for w in arguments.more if w not in files)
    given = {key: _value(key, text) for key, text in pairs} | {"path": [arguments.stimulus]}
    for path in map(Path, (arguments.run, arguments.stimulus, *files)):
        if not path.expanduser().exists():
            raise InputError(f"There is no file {path}.")
    if arguments.out.exists() and not arguments.overwrite:
        raise InputError(f"{arguments.out} exists. Name another with --out, or add --overwrite.")
    _predict(arguments, files, given)


def _as_fitted(folder: Path, session: str | None) -> tuple[dict[str, Any], list[str] | None]:
    """The keys of data=file with which a run read its data, and its cells' names."""
    config = records.read_config(folder) if (folder / "config.yaml").is_file() else {}
    metrics = records.read_metrics(folder) if (folder / records.METRICS_FILE).is_file() else {}
    keys = config.get("sessions", {}).get(session, config.get("data"))
    names = metrics.get("sessions", {}).get(session, metrics).get("data", {}).get("cells")
    return keys if isinstance(keys, dict) and keys.get("name") == "file" else {}, names


def _predict(arguments: argparse.Namespace, files: list[str], given: dict[str, Any]) -> None:
    with importing():
        from subunits.analysis.simulation import mean_prediction, simulate
        from subunits.evaluation.scores import scores_on
        from subunits.io.formats import open_file
        from subunits.io.reading.guesses import is_covariate
        from subunits.io.reading.like import Layout, read_like
        from subunits.io.storage import load
        from subunits.report import export, fitted, summary
        from subunits.training.cores import taking_cores

    model = load(arguments.run)
    if arguments.session is not None:
        model = model.session(arguments.session)
    elif sessions := ", ".join(fitted.session_names(model)):
        raise InputError(f"The run has the sessions {sessions}. Name one with --session.")
    keys, names = _as_fitted(arguments.run.expanduser(), arguments.session)
    parts = model.parts()
    frames, spiking = parts[0].preprocess, parts[0].likelihood.of_counts
    if frames.frame_channels is not None and not keys.get("channels"):
        keys["channels"] = "last" if frames.frame_channels == -1 else "first"
    if "covariates" in parts[0].terms and "covariates" not in given:
        sampled = [file for file in files if is_covariate(open_file(Path(file).expanduser()))]
        files = [file for file in files if file not in sampled]
        given |= {"covariates": sampled} if sampled else {}
    if files[1:]:
        raise InputError(f"Give one file for the response, not {' and '.join(files)}.")
    given |= {"spikes_path" if spiking else "response_path": file for file in files}
    layout = Layout(frames.space, frames.dt, frames.upsample, model.cells, spiking)
    rec, answered, taken = read_like(keys, given, layout)
    if taken:
        print("As in the run:", *(f"data.{key}={value}" for key, value in taken.items()))
    print(rec if answered else f"{rec.name}: {rec.frames} frames, and no response")
    if answered and (order := _matched(names, rec.cell_names)):
        rec = rec.cell(order)
    model.check(rec)
    if not answered and any("coupling" in part.terms for part in parts):
        raise InputError("The model is coupled to other cells' spikes, so it needs the response.")
    arrays: dict[str, Any] = {"bin_width": rec.bin_width, "start": rec.start}
    arrays["cell_names"] = rec.cell_names if answered else names or rec.cell_names
    with taking_cores(defaults("shared/trainer")):
        arrays["prediction"] = mean_prediction(model, rec)
        if arguments.trials:
            arrays["simulated"] = simulate(model, rec, arguments.trials, arguments.seed)
        if answered:
            scores = scores_on(model, rec, rec.trials)
            summary.print_table(*summary.prediction_table(scores, rec.cell_names))
            arrays["scores"] = json.dumps(scores)
    export.write_arrays(arguments.out, arrays)
    print(f"Written: {arguments.out}")
