"""Labels come out of a store as they went in, in one batch or in two."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import hdcov_dask as hd
from hdcov_dask.data.labels import label_text
from hdcov_dask.formats import columns
from hdcov_dask.formats.store import layout


def series(values, dtype):
    return st.lists(st.none() | values, min_size=2, max_size=8).map(
        lambda items: pd.Series(items, dtype=dtype, name="label")
    )


YEARS = pd.Timestamp("1970").to_pydatetime(), pd.Timestamp("2100").to_pydatetime()
TIMES = series(st.datetimes(*YEARS), "datetime64[us]")
CELLS = st.sampled_from(["", "NA", "7", "007", "0.5", "0.50", "1e3", "-0", "a", "2" * 19])
COLUMNS = st.one_of(
    series(st.floats(), "float64"),
    series(st.integers(-(2**63), 2**63 - 1), "Int64"),
    series(st.booleans(), "boolean"),
    series(st.text(st.characters(codec="utf-8"), max_size=5), "str"),
    series(st.sampled_from([1, 2, 30]), "category"),
    TIMES,
    TIMES.map(lambda times: times.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")),
    st.lists(CELLS, min_size=2, max_size=8).map(lambda cells: pd.Series(columns.parse(cells))),
)


def assert_same_labels(found, given):
    if given.dtype.kind == "M":
        assert pd.to_datetime(found, utc=True).tolist() == pd.to_datetime(given, utc=True).tolist()
    else:
        assert label_text(found).tolist() == label_text(given).tolist()


@settings(max_examples=300)
@given(COLUMNS, st.integers(1, 7))
def test_a_column_decodes_to_the_same_labels(column, cut):
    kind = columns.kind_of(column)
    # Those are merged on purpose, with a note.
    assume(kind != "text" or not columns.respellings(column[cut:], column[:cut]))
    first = columns.encode(column[:cut], kind)
    second = columns.encode(column[cut:], kind, columns.decode(kind, first))
    assert_same_labels(columns.decode(kind, np.concatenate([first, second])), column)


@settings(max_examples=25)
@given(COLUMNS)
def test_a_column_survives_a_store(tmp_path, column):
    data = hd.open_data(np.ones((len(column), 1))).with_labels(label=column.array)
    assert_same_labels(hd.convert(data, tmp_path / "s", overwrite=True).samples["label"], column)


@given(st.lists(CELLS, min_size=1, max_size=8))
def test_parsing_merges_no_labels_of_a_few_levels(cells):
    cells = cells * 4
    assert pd.Series(columns.parse(cells)).nunique() == len(set(cells) - {"", "NA"})


def batch(first, **labels):
    ids = pd.Index([f"s{first + i}" for i in range(2)], name="id")
    return pd.DataFrame({"g": [0.5, first], **labels}, ids)


def test_a_batch_of_numbers_keeps_the_spelling_of_a_text_column(tmp_path):
    hd.convert(batch(0, dose=["control", "0.50"]), tmp_path / "s", labels="dose")
    batch(2, dose=["0.50", "0.60"]).to_csv(tmp_path / "b.csv")
    hd.append(tmp_path / "s", tmp_path / "b.csv", labels="dose")
    found = hd.append(tmp_path / "s", batch(4, dose=[0.6, 0.5]), labels="dose").samples["dose"]
    assert found.tolist() == ["control", "0.50", "0.50", "0.60", "0.60", "0.50"]


def test_numbers_join_their_group_however_a_program_spells_them(tmp_path):
    hd.convert(
        batch(0, dose=["ctrl", "1"], month=[11, 12]), tmp_path / "s", labels=["dose", "month"]
    )
    batch(2, dose=["1.0", "3.0"], month=["01", "02"]).to_csv(tmp_path / "b.csv")
    for _ in range(2):
        found = hd.append(tmp_path / "s", tmp_path / "b.csv", labels=["dose", "month"]).samples
        assert found.to_dict("list") == {"dose": ["ctrl", "1", "1", "3.0"], "month": [11, 12, 1, 2]}


def test_summer_joins_winter_but_no_zone_does_not(tmp_path):
    winter, summer = (pd.Timestamp(day, tz="Europe/Berlin") for day in ("2024-01-15", "2024-07-15"))
    hd.convert(batch(0, drawn=winter), tmp_path / "s")
    for _ in range(2):
        found = hd.append(tmp_path / "s", batch(2, drawn=summer)).samples["drawn"]
        assert found.tolist() == [winter, winter, summer, summer]
    with pytest.raises(hd.DataError, match="times with a zone, but sample 's4'"):
        hd.append(tmp_path / "s", batch(4, drawn=pd.Timestamp("2024-08-01")))


def test_a_duration_stays_a_numeric_response(tmp_path):
    stored = hd.convert(batch(0, since=pd.to_timedelta(["12h", "3D"])), tmp_path / "s")
    assert stored.samples["since"].tolist() == [0.5, 3]


def test_labels_that_do_not_read_back_are_not_committed(tmp_path, monkeypatch):
    hd.convert(batch(0), tmp_path / "s")
    write = layout.write_column
    monkeypatch.setattr(layout, "write_column", lambda s, name, v: write(s, name, np.roll(v, 1)))
    with pytest.raises(hd.DataError, match="'arm' did not read back"):
        hd.append(tmp_path / "s", batch(2, arm=["a", "b"]))
    assert hd.open_data(tmp_path / "s").shape == (2, 1)
