import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import subunits as su
from subunits.io.formats import open_file

STIMULUS, COUNTS = [0.5, -1.25, 3e-5, 2], [0, 2, 1, 0]


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"]),
    st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([str.lower, str.upper, str.title, '"{}"'.format]),
    st.lists(st.sampled_from(["Rétine, 30 µm", "Cell 12", "# 1,2", "% note", ""]), max_size=3),
    st.booleans(),
)
def test_every_spelling_reads_the_same(
    tmp_path_factory, encoding, delimiter, end, case, above, comma
):
    rows = [
        (case("stimulus"), case("counts")),
        *zip(map(str, STIMULUS), map(str, COUNTS), strict=True),
    ]
    lines = [delimiter.join(row) for row in rows]
    lines = [line.replace(".", ",") for line in lines] if comma and "," not in delimiter else lines
    path = tmp_path_factory.mktemp("text") / "cell.txt"
    path.write_bytes(
        end.join([*above, *lines[:3], "", "# a break", *lines[3:], ""]).encode(encoding)
    )
    rec = su.read(path, dt=0.1)
    assert (rec.stimulus.tolist(), rec.counts[:, 0].tolist()) == (STIMULUS, COUNTS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,5\n1,25\n", "two columns, or one number"),
        ("a;b\n1,234;1\n2,500;0\n", "thousands or decimals"),
        ("a;b\n1,5;1\n2.5;0\n", "one decimal mark"),
        ("a,b\n1.5,1\nx,0\n2,0\n", "'x' on line 3"),
        ("a\n1.5x\n2\n3\n", "Line 2"),
        ("a,b\n1.5,1\n#DIV/0!,0\n2,0\n", "'#DIV/0!' on line 3"),
        ("a b\n1 2\n3\n4 5\n", "Line 3"),
        ("a,a\n1.5,2\n", "Two columns"),
        ("", "no table of numbers"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, content, message):
    (tmp_path / "a.csv").write_text(content, "utf-8")
    with pytest.raises(su.InputError, match=message):
        [column.load() for column in open_file(tmp_path / "a.csv").values()]


def test_the_decimal_mark_can_be_named(tmp_path):
    (tmp_path / "a.csv").write_text("0,5\n1,25\n", "utf-8")
    assert open_file(tmp_path / "a.csv", decimal="comma")["column_0"].load().tolist() == [0.5, 1.25]
    assert open_file(tmp_path / "a.csv", decimal="point")["table"].load().tolist() == [
        [0, 5],
        [1, 25],
    ]


def test_columns_may_differ_in_length_and_have_holes(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Stimulus,Spike times,dt\n1,0.25,0.1\nNaN,0.35,\n3,,\n4,,\n", "utf-8"
    )
    with pytest.warns(su.SubunitsWarning, match="1 stimulus frames"):
        rec = su.read(tmp_path / "a.csv")
    np.testing.assert_array_equal(rec.counts[:, 0], [0, 0, 1, 1])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("# a b\n1 2\n3 4\n", {"a": [1, 3], "b": [2, 4]}),
        ("0,1\n1.5,2.5\n", {"column_0": [1.5], "column_1": [2.5]}),
        ("a,b\n(ms),s\n1.5,2\n", {"a": [1.5], "b": [2]}),
        ('a\n1\n""\n3\n', {"a": [1, np.nan, 3]}),
        ("a,b,c\n1.5,,2\n", {"a": [1.5], "b": [], "c": [2]}),
    ],
)
def test_the_habits_of_numpy_pandas_and_spreadsheets(tmp_path, content, expected):
    (tmp_path / "a.csv").write_text(content, "utf-8")
    file = open_file(tmp_path / "a.csv")
    np.testing.assert_equal({name: file[name].load() for name in file if name != "table"}, expected)


@pytest.mark.parametrize("clock", [{}, {"response_times": "time"}, {"response_dt": 0.1}])
def test_a_trace_or_a_covariate_that_ends_early_has_gaps(tmp_path, clock):
    y = np.random.default_rng(0).normal(size=(20, 4)).round(3)
    y[17:, 1] = y[:, 2] = y[19:, 3] = np.nan
    table = pd.DataFrame(y, columns=["a", "b", "lost", "pupil"])
    table = table.assign(time=0.05 + 0.1 * np.arange(20), stimulus=np.arange(20) % 3)
    table.to_csv(path := tmp_path / "traces.csv", index=False)
    with pytest.warns(su.SubunitsWarning):
        rec = su.read(path, dt=0.1, response=["a", "b", "lost"], covariates=["pupil"], **clock)
    np.testing.assert_allclose(rec.response[:16], y[:16, :3], atol=1e-6)
    assert np.isnan(rec.response[17:, 1]).all() and np.isnan(rec.covariates[19]).all()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32", "latin-1"])
def test_names_keep_their_letters_in_every_encoding(tmp_path, encoding):
    (tmp_path / "a.csv").write_text("Zähler;t (µs)\n1;2,5\n", encoding)
    assert list(open_file(tmp_path / "a.csv")) == ["Zähler", "t (µs)", "table"]


def test_a_stray_quote_swallows_no_row(tmp_path):
    (tmp_path / "a.csv").write_text('x,note\n0.5,moved\n−1.5,"\n2.5,"\n3.5,\n', "utf-8")
    assert open_file(tmp_path / "a.csv")["x"].load().tolist() == [0.5, -1.5, 2.5, 3.5]
