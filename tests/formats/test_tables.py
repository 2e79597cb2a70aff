import csv
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdcov_dask as hd
from hdcov_dask import limits
from hdcov_dask.formats import spool

X = np.random.default_rng(0).standard_normal((8, 5)).round(4)
IDS, NAMES = [f"{i:03}" for i in range(5, 13)], ["g1", "g2", "g3", "g4", "g5"]
LABELS = ["Zürich", "Genève"] * 4
FRAME = pd.DataFrame(X, pd.Index(IDS, name="id"), NAMES).assign(label=LABELS)
CLEAN = FRAME.to_csv()


def opened(tmp_path, content, **arguments):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return hd.open_data(tmp_path / "table", **arguments)


def assert_is_the_table(data, values=X, labels=LABELS):
    np.testing.assert_array_equal(data.to_numpy(), values)
    assert data.samples.index.tolist() == IDS
    assert data.samples["label"].tolist() == labels
    assert data.feature_names() == NAMES


@st.composite
def dialects(draw):
    """The bytes of a table in a random dialect, with the values and labels that it holds."""
    pick = lambda *choices: draw(st.sampled_from(choices))
    separator, rng = pick(",", ";", "\t", "|"), np.random.default_rng(draw(st.integers(0, 999)))
    decimal = "." if separator == "," else pick(".", ",")
    values = rng.standard_normal((8, 5)) * 10.0 ** rng.integers(-8, 8, (8, 5))
    values[rng.random((8, 5)) < pick(0, 0.1)] = np.nan
    labels = [pick("a", "x, y", 'say "hi"', "p;q", "two\nlines", "Genève"), "b"] * 4
    missing, pad, at = pick("", "NA", "NaN"), pick("", " "), pick(1, 3, 6)
    rows = [[pick("id", "Sample ID", ""), *NAMES]]
    for name, row in zip(IDS, values.tolist(), strict=True):
        cells = [missing if np.isnan(v) else repr(v).replace(".", decimal) for v in row]
        rows.append([name, *(pad + cell + pad for cell in cells)])
    for row, label in zip(rows, ["label", *labels], strict=True):
        row.insert(at, label)
        row += [""] * pick(0, 0, 2) * (row is rows[0])
    trailing = pick(0, 1)
    rows = [row + [""] * trailing for row in rows]
    if not rows[0][0] and pick(False, True):
        del rows[0][0]
    rows.insert(pick(2, 9), pick([], [""] * 7))
    text, ending = io.StringIO(), pick("\n", "\r\n", "\r")
    text.write(
        pick("", "Study of things\n\n", "# a comment, with; marks\n#\n").replace("\n", ending)
    )
    quoting = csv.QUOTE_ALL if "\n" in labels[0] else pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(rows)
    content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"))
    return pick(bytes, gzip.compress)(content), values, labels


@settings(max_examples=250)
@given(dialects())
def test_any_dialect_reads_back_equal(tmp_path, case):
    content, values, labels = case
    assert_is_the_table(opened(tmp_path, content), values, labels)


def binary(kind):
    buffer = io.BytesIO()
    FRAME.to_parquet(buffer) if kind == "parquet" else FRAME.to_excel(buffer, startrow=2)
    return buffer.getvalue()


WHOLE = {"csv": CLEAN.encode(), "gzip": gzip.compress(CLEAN.encode(), mtime=0)}
WHOLE |= {kind: binary(kind) for kind in ("xlsx", "parquet")}


@settings(max_examples=300)
@given(st.sampled_from(list(WHOLE)), st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3))
def test_damaged_bytes_give_an_error_or_an_answer(tmp_path, kind, where, cut, junk):
    at = int(where * len(WHOLE[kind]))
    try:
        data = opened(tmp_path, WHOLE[kind][:at] + junk + WHOLE[kind][at + cut :])
    except hd.DataError:
        return
    if kind in ("gzip", "xlsx"):  # these have checksums
        assert_is_the_table(data)
    elif kind == "csv":  # a changed digit cannot show, but it must not spread
        assert np.isin(X, data.to_numpy()).sum() >= X.size - 2


@pytest.mark.parametrize("kind", WHOLE)
@pytest.mark.parametrize("spooled", [False, True])
def test_formats(tmp_path, monkeypatch, client, kind, spooled):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0 if spooled else 2**20)
    data = opened(tmp_path, WHOLE[kind])
    assert_is_the_table(data)
    assert_is_the_table(hd.convert(tmp_path / "table", tmp_path / "store"))
    assert "Ids: column 'id'. Labels: 'label'. Features: 5 columns" in data.notes[-1]
    np.testing.assert_allclose(hd.gram(data, client=client).matrix, hd.gram(X).matrix)


def test_r_writes_spaces_and_a_short_header(tmp_path):
    text = FRAME.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC)
    assert_is_the_table(opened(tmp_path, text))


@pytest.mark.parametrize("sheet_kind", ["csv", "xlsx", "frame"])
def test_genes_in_rows_with_a_sheet(tmp_path, sheet_kind):
    genes = FRAME[NAMES].T.rename_axis("gene").assign(description="a gene")
    sheet = FRAME[["label"]].iloc[::-1].assign(age=np.arange(8) + 0.5)
    if sheet_kind == "csv":
        sheet.to_csv(tmp_path / "sheet", sep=";", decimal=",")
    elif sheet_kind == "xlsx":
        sheet.to_excel(tmp_path / "sheet", engine="openpyxl")
    data = opened(
        tmp_path, genes.to_csv(), samples=sheet if sheet_kind == "frame" else tmp_path / "sheet"
    )
    assert_is_the_table(data)
    assert data.samples["age"].iloc[0] == 7.5
    np.testing.assert_array_equal(opened(tmp_path, genes.to_csv(), transpose=True).to_numpy(), X)


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (CLEAN.replace(str(X[6, 2]), "low"), {}, "Line 8 .* 'low' in the numeric column 'g3'"),
        (CLEAN.replace(str(X[0, 0]), "True"), {}, "Line 2 .* 'True' in the numeric column 'g1'"),
        (CLEAN.replace(f",{X[6, 2]}", ""), {}, "Line 8 .* 6 cells, but the header has 7"),
        (CLEAN.replace("007,", "006,"), {}, "repeated.*'006'"),
        (CLEAN.replace("007,", ","), {}, "Sample 3 .* no id"),
        (CLEAN.replace("id,", "gene,"), {}, "transpose"),
        (CLEAN.partition("\n")[2], {}, "header=False"),
        (CLEAN.partition("\n")[0], {}, "no rows"),
        ("", {}, "empty"),
        ("id\ta\tb\nx\t1,234\t5\ny\t2,500\t7\n", {}, "thousands separator"),
        ("id;a;b\nx;1.234,5;5,5\ny;2.500,0;7,5\n", {}, "thousands separators"),
        ("id,a\nx,u\ny,v\n", {}, "no numeric columns"),
        (CLEAN, {"samples": FRAME[["label"]].rename({"005": "5"})}, "no row for '005'"),
        (CLEAN, {"samples": FRAME[["label"]].iloc[[0, *range(8)]]}, "repeated.*'005'"),
        (CLEAN, {"samples": FRAME[["label"]].replace("Genève", "Bern")}, "disagree.*'006'"),
        (CLEAN, {"labels": ["g9"]}, "no column 'g9'"),
        (CLEAN.encode()[:40] + b"\0" * 9, {}, "NUL"),
        (WHOLE["gzip"][:-9], {}, "Cannot read"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, arguments, message):
    with pytest.raises(hd.DataError, match=message):
        opened(tmp_path, content, **arguments)


def test_numeric_names_ids_and_labels_are_not_features(tmp_path):
    spectra = FRAME[NAMES].set_axis([400, 402, 404, 406, 408], axis=1)
    assert opened(tmp_path, spectra.to_csv(index=False)).shape == (8, 5)
    np.testing.assert_array_equal(
        opened(tmp_path, spectra.to_csv(index=False, header=False), header=False).to_numpy(), X
    )
    frame = FRAME[NAMES].assign(Dose=[1, 2] * 4, patient_id=[31, 7, 9, 4, 88, 12, 5, 6])
    expected = hd.homogeneity_test(X, [1, 2] * 4).statistic
    stored = hd.convert(opened(tmp_path, frame.to_csv(index=False)), tmp_path / "store")
    for data, groups in [
        (tmp_path / "table", "dose"),
        (stored, "DOSE"),
        (frame, "Dose"),
        (frame, frame["Dose"]),
    ]:
        assert hd.homogeneity_test(data, groups).statistic == pytest.approx(expected)


def test_repeated_feature_names_are_kept(tmp_path):
    assert opened(tmp_path, CLEAN.replace("g2", "g1")).select(features=["g1"]).shape == (8, 2)


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(hd.DataError, match="expands more than"):
        opened(tmp_path, gzip.compress(b"1," * 2**25))
    bomb = io.BytesIO()
    with zipfile.ZipFile(bomb, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b" " * 2**26)
    with pytest.raises(hd.DataError, match="expands more than"):
        opened(tmp_path, bomb.getvalue())
    for limit, message in [
        ("MAX_COLUMNS", "limit of 5 columns"),
        ("MAX_LINE", "longer than the limit"),
    ]:
        monkeypatch.setattr(limits, limit, 5)
        with pytest.raises(hd.DataError, match=message):
            opened(tmp_path, CLEAN)


SHEET = '"","sample","arm"\n"1","S1","a"\n"2","S2","b"\n'
ROWS = {"S2": [3, 4], "S1": [1, 2]}


@pytest.mark.parametrize(
    "content",
    [
        '"","sample","g1","g2"\n"1","S2",3,4\n"2","S1",1,2\n',
        ",Unnamed: 0,name,g1,g2\n0,0,S2,3,4\n1,1,S1,1,2\n",
        "id,g1,g2\nS2,3,4\nS1,1,2\nTotal,4,6\nValues are in grams,,\n",
        "FID IID PAT MAT SEX PHENOTYPE g1 g2\n7 S2 0 0 1 -9 3 4\n8 S1 0 0 2 -9 1 2\n",
        "# counts\nGeneid\tChr\tStart\tLength\tS2\tS1\ng1\t1\t5\t70\t3\t1\ng2\t1\t9\t80\t4\t2\n",
        "#1.2\n2\t2\nName\tDescription\tS2\tS1\ng1\tx\t3\t1\ng2\ty\t4\t2\n",
        "Hugo_Symbol\tEntrez_Gene_Id\tS2\tS1\ng1\t11\t3\t1\ng2\t12\t4\t2\n__no_feature\t0\t9\t9\n",
        '!Series_title\t"t"\n!Sample_title\t"u"\t"v"\n"ID_REF"\t"S2"\t"S1"\n"g1"\t3\t1\n"g2"\t4\t2\n!end\n',
        "S2,S1,gene\n3,1,g1\n4,2,g2\n",
        pd.DataFrame({"g1": [3, 1], "name": ["S2", "S1"], "g2": [4, 2]}),
        pd.DataFrame({"gene": ["g1", "g2"], **ROWS}),
    ],
)
def test_other_programs_tables_with_a_sheet_from_r(tmp_path, content):
    (tmp_path / "sheet").write_text(SHEET)
    read = (lambda c, **o: opened(tmp_path, c, **o)) if isinstance(content, str) else hd.open_data
    data = read(content, samples=tmp_path / "sheet")
    assert dict(zip(data.samples.index, data.to_numpy().tolist(), strict=True)) == ROWS
    assert (data.feature_names(), data.samples["arm"].tolist()) == (["g1", "g2"], ["b", "a"])


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_numeric_ids_are_joined_by_value(tmp_path, form):
    frame = pd.DataFrame(
        {"g1": [0.5, 1.5, 2.5], "g2": 7.5}, pd.RangeIndex(103, 100, -1, name="code")
    )
    content = (
        frame.reset_index().iloc[:, ::-1].to_csv(index=False)
        if form == "csv"
        else frame.to_parquet()
    )
    data = opened(
        tmp_path, content, samples=pd.DataFrame({"key": [101, 102, 103], "arm": list("abc")})
    )
    assert (data.shape, data.samples["arm"].tolist()) == ((3, 2), list("cba"))


def test_parquet_categories_and_index_levels_are_labels(tmp_path):
    frame = (
        FRAME[NAMES]
        .assign(run=[1, 2] * 4, kind=pd.Categorical([3, 4] * 4))
        .set_index("run", append=True)
    )
    assert opened(tmp_path, frame.to_parquet()).feature_names() == NAMES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,a,b\nx,1,<LOD\ny,2,<LOD\nz,3,4\n", "'<LOD' in the numeric column 'b'"),
        ("g1\tg2\tg3\nx\t1\t2\t\ny\t3\t4\t\n", "one name short"),
        ("Hugo_Symbol,s1,s2\nTP53,1,2\nEGFR,3,4\n", "transpose"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, content, message):
    with pytest.raises(hd.DataError, match=message):
        opened(tmp_path, content)


def test_doubts_become_notes(tmp_path):
    notes = " ".join(opened(tmp_path, CLEAN.replace("g4", "Age").encode("cp1252")).notes)
    assert "Windows-1252" in notes
    assert "'Age' are features" in notes
    assert (
        opened(tmp_path, CLEAN.replace("Genève", "Gene\u0300ve", 2)).where(label="Genève").shape[0]
        == 4
    )


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        ("FID,IID,PAT,MAT,SEX,PHENOTYPE,g1,g2\n7,S2,0,0,1,-9,3,4\n8,S1,0,0,2,-9,1,2\n", {}),
        (",Unnamed: 0,id,g1,g2\n0,0,S2,3,4\n1,1,S1,1,2\n", {}),
        ("id,g1,subject,g2\nS2,3,5,4\nS1,1,5,2\n", {}),
        ("Geneid,Chr,Start,Length,S2,S1\ng1,1,5,70,3,1\ng2,1,9,80,4,2\n", {"transpose": True}),
        ("gene,S2,S1\ng1,3,1\nage,50,60\ng2,4,2\n", {"transpose": True, "labels": "age"}),
    ],
)
def test_a_file_and_its_dataframe_get_the_same_roles(tmp_path, content, arguments):
    from_file = opened(tmp_path, content, **arguments)
    for data in (from_file, hd.open_data(pd.read_csv(tmp_path / "table"), **arguments)):
        assert dict(zip(data.samples.index, data.to_numpy().tolist(), strict=True)) == ROWS
        assert data.feature_names() == ["g1", "g2"]
        assert data.samples.columns.size == from_file.samples.columns.size


def test_a_dataframe_keeps_its_own_index_and_types():
    frame = pd.DataFrame({"step": range(9), "name": list("abcdefghi"), "code": "7", "g": 0.5})
    data = hd.open_data(frame)
    assert (data.feature_names(), list(data.samples)) == (["step", "g"], ["name", "code"])
    levels = frame.set_index(["name", "code"])
    assert hd.open_data(levels, labels="code").samples["name"].tolist() == list("abcdefghi")


def test_a_sheets_column_is_not_the_gene_of_that_name(tmp_path):
    table = FRAME[NAMES].rename(columns={"g3": "KIT"}).assign(Age=range(50, 58))
    sheet = FRAME[["label"]].assign(kit="v2", age=range(50, 58))
    for data in (
        hd.open_data(table, samples=sheet),
        opened(tmp_path, table.to_csv(), samples=sheet),
    ):
        assert data.feature_names() == ["g1", "g2", "KIT", "g4", "g5"]


NUMBERS = pd.DataFrame(X, columns=NAMES)


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (
            pd.DataFrame(X, range(1, 9), list("12345")),
            {"samples": pd.DataFrame({"id": range(1, 9), "arm": LABELS})},
        ),
        (NUMBERS.assign(sample_id=range(-1, 7)), {}),
        (NUMBERS.assign(sample_id=np.arange(8) + 1000.5), {}),
        (
            NUMBERS.assign(rec=range(8)).set_index("rec", drop=False),
            {"samples": pd.DataFrame({"rec": range(8), "arm": LABELS})},
        ),
        (FRAME.set_index("label", drop=False), {"labels": "label"}),
        (FRAME.set_index("label", append=True, drop=False), {"labels": "label"}),
        (FRAME.assign(Age=range(8)), {"samples": FRAME[[]].assign(age=np.nan)}),
        (pd.DataFrame(X.T, columns=["pos", "neg", "ctrl_id", "end"] * 2), {"transpose": True}),
    ],
)
def test_awkward_dataframes_keep_all_their_features_and_no_more(frame, options):
    np.testing.assert_array_equal(hd.open_data(frame, **options).to_numpy(), X)


def test_a_gene_of_small_counts_is_not_a_label_of_small_numbers():
    table, sheet = FRAME[NAMES].assign(KIT=[1, 1, 2, 2] * 2), FRAME[[]].assign(kit=[1, 2] * 4)
    assert hd.open_data(table, samples=sheet).feature_names()[-1] == "KIT"
