"""`subunits-check-gpu`: fit simulated cells on the CPU and on a GPU, and compare the two."""

import argparse
import warnings
from typing import Any

from subunits.cli.shell import plain_errors

_ROUNDING, _SCORE = 1e-3, 0.05  # shares: of the largest prediction, and of the test score


def check_gpu_main() -> None:
    parser = argparse.ArgumentParser("subunits-check-gpu", description=__doc__)
    parser.add_argument("--accelerator", choices=["gpu", "cuda", "mps"], default="gpu")
    parser.add_argument("--duration", type=float, default=300, help="seconds of each recording")
    arguments = parser.parse_args()

    import numpy as np

    import subunits as su
    from subunits.io.records import gain
    from subunits.report.summary import print_table
    from subunits.settings import defaults, override
    from subunits.training.devices import pick_devices, without_tf32

    rows, there = [], {"accelerator": arguments.accelerator}
    with plain_errors(), without_tf32():
        warnings.simplefilter("ignore", su.SubunitsWarning)
        device = pick_devices(override(defaults("shared/trainer"), there, "trainer"))[0]
        cases: dict[str, tuple[su.Recording, dict[str, Any]]] = {
            "nim": (su.datasets.v1(arguments.duration), {}),
            "network": (su.datasets.auditory_population(arguments.duration), {"members": 4}),
        }
        for name, (rec, keys) in cases.items():
            fits = [su.fit(name, rec, trainer=t, effort="quick", **keys) for t in ("cpu", there)]
            expected, found = (fits[0].model.to(d).predict(rec) for d in ("cpu", device))
            error = float(np.abs(found - expected).max() / expected.max())
            scores = [gain(fit.metrics["test"]) for fit in fits]
            agree = error < _ROUNDING and abs(scores[1] - scores[0]) < _SCORE * abs(scores[0])
            shown = [
                f"{gain(f.metrics['test']):.3f} in {f.metrics['fit_seconds']:.0f} s" for f in fits
            ]
            rows.append((name, *shown, f"{error:.1e}", "yes" if agree else "no"))
    print_table(("model", "cpu", str(device), "one model's predictions differ by", "agree"), rows)
    if any(row[-1] == "no" for row in rows):
        raise SystemExit("Error: the GPU does not give the CPU's results. Use trainer=cpu.")
