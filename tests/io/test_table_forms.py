"""Tables as spreadsheets and people save them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from laminarflow.errors import InputError, LaminarflowWarning
from laminarflow.io.events import check_events, read_events, require_conditions
from laminarflow.io.tables import depth_columns, read_table, read_timeseries, write_table

EVENTS = "onset\tduration\ttrial_type\n1.5\t2\tcafé\n10.25\t0\tgo\n20\t4.5\tgo\n"
EXPECTED = [[1.5, 2, "café"], [10.25, 0, "go"], [20, 4.5, "go"]]
FORMS = {
    "bom": EVENTS.encode("utf-8-sig"),
    "utf16": EVENTS.encode("utf-16"),
    "utf16 without mark": EVENTS.encode("utf-16-le"),
    "windows-1252": EVENTS.encode("cp1252"),
    "crlf": EVENTS.replace("\n", "\r\n"),
    "blank rows": "\n" + EVENTS.replace("\n", "\n\n\t\t\n"),
    "title": "Run 1, pilot\n\n" + EVENTS,
    "padded title": "Run 1\t\t\n" + EVENTS,
    "commas": EVENTS.replace("\t", ","),
    "semicolons and decimal commas": EVENTS.replace("\t", ";").replace(".", ","),
    "tabs and decimal commas": EVENTS.replace(".", ","),
    "spaces": EVENTS.replace("\t", "  "),
    "other headers": EVENTS.replace("onset", " Onset ").replace("trial_type", "TRIAL TYPE"),
    "separate accents": EVENTS.replace("é", "e\u0301"),
    "n/a duration": EVENTS.replace("\t0\t", "\tn/a\t"),
    "unsorted": "".join(EVENTS.splitlines(True)[i] for i in (0, 3, 1, 2)),
}


def written(tmp_path, content, name="table.tsv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_events(tmp_path, form):
    assert read_events(written(tmp_path, FORMS[form])).to_numpy().tolist() == EXPECTED


def test_numeric_conditions_stay_names(tmp_path):
    path = written(tmp_path, "onset\tduration\ttrial_type\n0\t1\t1.0\n2\t1\t02\n4\t1\t0.5\n")
    assert list(read_events(path)["trial_type"]) == ["1", "02", "0.5"]


def test_a_condition_spelled_two_ways_is_flagged(tmp_path):
    with pytest.warns(LaminarflowWarning, match=r"'go' and 'Go\.' count as two"):
        read_events(written(tmp_path, EVENTS + "30\t1\tGo.\n"))


def test_three_column_files_are_named_by_their_stem(tmp_path, data_dir):
    real = data_dir / "working-memory-onsets" / "go.txt"
    events = read_events(real)
    np.testing.assert_array_equal(events[["onset", "duration"]], np.loadtxt(real)[:, :2])
    assert set(events["trial_type"]) == {"go"}
    assert read_events(written(tmp_path, "0 0 0\n", "none.txt")).empty


def test_onsets_in_milliseconds_and_unknown_conditions_are_named(tmp_path):
    events = read_events(written(tmp_path, EVENTS))
    check_events(events, 30, "a.tsv")
    with pytest.raises(InputError, match=r"a.tsv: .*milliseconds"):
        check_events(events.assign(onset=events["onset"] * 1000), 30, "a.tsv")
    with pytest.raises(InputError, match="Did you mean 'café'"):
        require_conditions(["cafe"], ["go", "café"], "a.tsv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\tb\n1\t2\n3\n4\t5\n", "line 3 has 1 cells"),
        ("a\tb\n1\t2\n3\t4 s\n", "line 3 has '4 s' in column 'b'"),
        ("a\ta\n1\t2\n", "two columns named 'a'"),
        ("a\tb\n1,250\t2\n", "line 2 has '1,250'.*thousands"),
        ("a\tb\n1\tinf\n", "line 2 has an infinite"),
        ("a\tb\n1\t2\na\tb\n", "line 3 repeats the header"),
        ("a\tb\n", "no rows"),
        (b"PK\x03\x04\x14\x00\x00\x00\x08\x00" + bytes(range(256)), "not a text file"),
    ],
)
def test_ambiguous_or_broken_tables_name_the_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_timeseries(written(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("V1_Depth1\n0,5\n1,25\n", ["V1_depth1"]),
        ("Time courses\na\n0.5\n1.25\n", ["a"]),
        (",a\n0,0.5\n1,1.25\n", ["a"]),
        ("0\t1\n0.5\t1\n1.25\t1\n", ["0", "1"]),
    ],
)
def test_narrow_and_indexed_tables(tmp_path, content, columns):
    table = read_timeseries(written(tmp_path, content))
    assert (list(table), list(table.iloc[:, 0])) == (columns, [0.5, 1.25])


def test_a_column_of_remarks_and_a_guessed_code_page_are_announced(tmp_path):
    path = written(tmp_path, "a\tnote\n1\tgeprüft\n2\t\n".encode("cp1252"))
    with pytest.warns(LaminarflowWarning) as caught:
        assert read_timeseries(path).to_dict("list") == {"a": [1, 2]}
    assert ["1252" in str(caught[0].message), "note" in str(caught[1].message)] == [True, True]


def test_a_table_without_header_keeps_its_first_row(tmp_path):
    with pytest.warns(LaminarflowWarning, match="no header"):
        assert read_timeseries(written(tmp_path, "0.5 2\n1.5 3\n")).shape == (2, 2)


@given(st.text("ab=+-@<>&\"' ,;é$", min_size=1).map(str.strip).filter(lambda s: s[:1] not in "'"))
def test_any_name_stays_text_through_a_round_trip(tmp_path_factory, name):
    table = pd.DataFrame({"roi": [name, "b"], f"{name}_depth1": [-1.5, np.nan]})
    path = write_table(tmp_path_factory.mktemp("t") / "t.tsv", table)
    cells = pd.read_csv(path, sep="\t", header=None, dtype=str, keep_default_na=False)
    assert cells.iloc[0, 1][0] not in "=+-@" and cells.iloc[1, 0][0] not in "=+-@"
    pd.testing.assert_frame_equal(read_table(path), table, check_dtype=False)


def test_depth_columns_are_ordered_by_number():
    columns = ["a_b_depth10", "a_b_wm", "a_b_depth2", "c_depth1"]
    assert depth_columns(columns) == {"a_b": ["a_b_depth2", "a_b_depth10"], "c": ["c_depth1"]}
