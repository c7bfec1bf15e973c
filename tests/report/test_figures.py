"""A cell's first figure: its size, its text, its units, and what it draws faint."""

import io
import itertools
import pickle
import re
import warnings

import matplotlib
import numpy as np
import pytest
import torch
from helpers import randomise
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

import subunits as su
from subunits.report import figures
from tests.report.test_answer import MISSED, OLD, SHOWN, VERDICTS, answered

LONG = "the speed of the running wheel, smoothed over a second"


def labels(figure):
    """Each text that is drawn, with its box in pixels."""
    drawn, draw = [], Text.draw

    def noting(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn.append((text, text.get_window_extent(renderer)))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", noting)
        figure.draw_without_rendering()
    return drawn


def collisions(figure):
    """The texts that overlap another, or that the figure's edge cuts."""
    drawn, page = labels(figure), figure.bbox.padded(1)
    cut = [a.get_text() for a, box in drawn if page.count_contains(box.corners()) < 4]
    pairs = itertools.combinations(drawn, 2)
    return cut + [(a.get_text(), b.get_text()) for (a, p), (b, q) in pairs if p.overlaps(q)]


def unfitted(space=(), cells=1, **given):
    """A NIM of random weights with history, as if it had been fitted."""
    rng, settings = np.random.default_rng(0), given.pop("settings", {})
    x, counts = rng.normal(size=(400, *space)), rng.poisson(0.5, (400, cells))
    rec = su.Recording(x, counts, dt=0.0025, **given)
    settings |= {"window": 0.02, "history": 0.01, "crop": "none"}
    if cells == 1:
        model = su.build("nim", rec, excitatory=3, suppressive=1, **settings)
    else:
        model = su.build("network", rec, members=1, subunits=2, **settings)
    stable = [{"stable": each} for each in (True, False, None, True)]
    metrics = su.Fit.load(OLD / "run").metrics | {"subunits": stable, "chosen": {}}
    metrics["split"] = {"test": [[0, 400]]}
    if cells > 1:
        metrics["cells"] = [metrics.copy()] * cells
    return su.Fit(randomise(model), metrics, {}, recording=rec)


def with_inputs():
    rng = np.random.default_rng(0)
    covariates = {LONG: rng.normal(size=400), "heading": rng.uniform(0, 2 * np.pi, 400)}
    covariates["state"] = np.array(["asleep", "grooming its paws", "running"])[np.arange(400) % 3]
    covariates["place"] = rng.uniform(size=(400, 2))
    bases = {"covariate_basis": {"heading": "circular", "place": "map"}}
    return unfitted(covariates=covariates, settings=bases)


FITS = {
    "flicker": unfitted,
    "bands": lambda: unfitted((30,), frequencies=np.geomspace(500, 32000, 30)),
    "movie": lambda: unfitted((6, 9), pixel_size=37.5),
    "population": lambda: unfitted((5,), cells=119),
    "inputs": with_inputs,
    "loaded": lambda: su.Fit.load(OLD / "gaze_sessions_run"),
}


@pytest.mark.parametrize(("name", "width"), [*((name, 89) for name in FITS), ("movie", 183)])
def test_no_two_labels_overlap_and_none_is_cut_off(name, width):
    figure = FITS[name]().figure(cell=118 if name == "population" else 0, width=width)
    assert collisions(figure) == []
    assert 25.4 * figure.get_figwidth() == pytest.approx(width)
    assert all(6 <= text.get_fontsize() <= 8 for text, _ in labels(figure))


def test_the_check_sees_labels_that_overlap_and_that_are_cut_off():
    figure = Figure()
    for x, words in ((0.5, "one"), (0.51, "other"), (0.99, "edge")):
        figure.text(x, 0.5, words)
    assert collisions(figure) == ["edge", ("one", "other")]


def test_the_reports_panels_have_room_for_their_labels():
    fit = with_inputs()
    rows = [fit.metrics["test"] | {"model": LONG}]
    for panel in (*figures.inputs(fit.model, 0, {}), *figures.ranking(rows)):
        assert collisions(figures.tile(panel)) == [], panel.title


def test_a_tuning_curve_is_in_real_units_and_its_legend_covers_nothing():
    def drawn(probes, *axis):
        return su.plots.tuning(probes, *axis, ax=Figure(layout="constrained").subplots())

    sound, movie = FITS["bands"]().model, FITS["movie"]().model
    with warnings.catch_warnings(action="ignore"):  # the probes drive random weights too far
        ax = drawn(su.analysis.tones(sound, frequency=[0, 29], level=1))
        gratings = su.analysis.drifting_gratings(movie, 0, 0, [0.1, 0.2], 50)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [500, 32000])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("frequency (Hz)", "spikes/s")
    ax = drawn(gratings, "spatial_frequency")
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.array([0.1, 0.2]) / 37.5)
    assert ax.get_xlabel() == "cycles / µm" and collisions(ax.figure) == []
    assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)


def test_the_strongest_couplings_are_named():
    model, strengths = FITS["flicker"]().model, [0, 3, 1, -9, 2, 5, 4, 0.5]
    model.terms["coupling"] = term = su.layers.Coupling(su.layers.LagBasis(0.01, 0.0025), 8)
    term.weight.data = torch.tensor(strengths)[:, None].expand_as(term.weight)
    ax = su.plots.coupling(model, Figure().subplots())
    assert [text.get_text()[-1] for text in ax.get_legend().texts] == list("35614")


def test_text_is_saved_as_text_and_no_global_setting_changes():
    fit, before = su.Fit.load(OLD / "run"), dict(matplotlib.rcParams)
    ax = su.plots.time_course(fit.model, ax=Figure().subfigures(2)[0].subplots())
    for figure in (fit.figure(), pickle.loads(pickle.dumps(ax.figure.figure))):
        figure.savefig(svg := io.StringIO(), format="svg")
        assert re.search(r"<text[^>]*>lag \(s\)</text>", svg.getvalue())
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/FontFile2" in pdf.getvalue() and b"/Type3" not in pdf.getvalue()
    assert dict(matplotlib.rcParams) == before
    assert fit.figure()._repr_png_().startswith(b"\x89PNG")  # by which a notebook shows it


def test_a_map_has_the_recordings_units_and_a_colour_bar():
    fit = FITS["movie"]()
    ax = su.plots.filter_image(fit.model, ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x (µm)", "y (µm)")
    np.testing.assert_allclose(ax.images[0].get_extent(), 37.5 * np.array([-0.5, 8.5, -0.5, 5.5]))
    kernel = fit.model.filters()[0]
    strongest = kernel[np.abs(kernel).max((1, 2)).argmax()]
    np.testing.assert_allclose(ax.images[0].get_array(), strongest, rtol=1e-5)
    assert ax.images[0].colorbar.vmax == pytest.approx(np.abs(kernel).max())


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_colour_bar_finds_room_among_the_users_axes(layout):
    figure, model = Figure((9, 3), layout=layout), FITS["movie"]().model
    for index, ax in enumerate(figure.subplots(1, 2, gridspec_kw={"wspace": 0.4})):
        su.plots.filter_image(model, index, ax=ax)
    assert collisions(figure) == []


@pytest.fixture
def column():
    """A plot's own figure is as wide as a journal's column."""
    with matplotlib.rc_context({"figure.figsize": (3.5, 2.5)}):
        yield
    pyplot.close("all")


def test_a_square_map_fits_into_its_own_figure(column):
    assert collisions(su.plots.filter_image(unfitted((20, 20)).model).figure) == []


def test_ticks_suit_the_room_and_the_values(column):
    fit = with_inputs()
    for name in ("heading", "state"):
        assert collisions(su.plots.covariate(fit.model, name).figure) == []
    wide = su.plots.covariate(fit.model, "state", ax=Figure((6, 3)).subplots())
    assert {text.get_rotation() for text in wide.get_xticklabels()} == {0}
    one = su.plots.search(fit.metrics | {"tried": [{"model": "nim", "val": 0.4}]})
    assert all(tick % 1 == 0 for tick in one.get_xticks())


def test_a_legend_names_only_what_is_drawn_and_leaves_room_for_a_mark(column):
    fit = unfitted()
    assert su.plots.output(fit.model, fit.recording).get_legend()
    assert not su.plots.output(fit.model, fit.recording.excerpt([[0, 16]])).get_legend()
    assert collisions(su.plots.faint(su.plots.prediction(fit.model, fit.recording)).figure) == []


def test_a_raster_keeps_its_silent_repeats(column):
    assert su.plots.raster([[0, 0], [0, 1], [0, 0]], dt=0.1).get_ylim() == (-0.5, 2.5)


def test_a_movies_maps_name_their_lags_and_no_two_time_courses_look_alike():
    figure = FITS["movie"]().figure()
    assert all("at lag" in ax.get_title("left") for ax in figure.axes if ax.images)
    key = figure.legends[0].get_lines()
    assert len({(line.get_color(), line.get_linestyle()) for line in key}) == 4


def marks(fit):
    """For each filter's map: the words under its title, and whether it is faint."""
    maps = [(ax.get_title("left"), ax.images[0]) for ax in fit.figure().axes if ax.images]
    return [(title.partition("\n")[2], bool(image.get_alpha())) for title, image in maps]


def test_a_subunit_that_is_not_shown_to_be_real_is_faint_and_marked():
    sure, noise, untested = ("", False), ("(may be noise)", True), ("(not tested)", True)
    assert marks(unfitted((5,))) == [sure, noise, untested, sure]
    fit = answered((5,))
    assert marks(fit) == [sure, sure]
    fit.metrics["verdicts"] = VERDICTS | {"suppression": MISSED}
    assert marks(fit) == [sure, ("(unproven)", True)]
    fit.metrics["verdicts"] = VERDICTS | {"subunits": SHOWN | {"answer": 1}}
    fit.readings["cell0_signs"] = np.array([1, 1])
    assert marks(fit) == [sure, ("(unproven)", True)]


@pytest.mark.parametrize("given", [{"cell": 1}, {"cell": "a"}, {"session": "b"}, {"width": 3.5}])
def test_a_cell_a_session_or_a_width_that_cannot_be_is_refused(given):
    ((name, value),) = given.items()
    with pytest.raises(su.InputError, match=f"{name} (is )?{value!r}"):
        su.Fit.load(OLD / "run").figure(**given)
