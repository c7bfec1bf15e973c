import json
import re
from pathlib import Path

import pytest

import subunits as su

ROOT = Path(__file__).parents[1]


def examples(path):
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    cells = json.loads(path.read_text())["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run_and_their_fits_beat_a_constant_rate(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for code in examples(page):
        exec(code, names)
    fits = [value for value in names.values() if isinstance(value, su.Fit)]
    assert min(fit.metrics["val"]["bits_per_spike"] for fit in fits) > 0
