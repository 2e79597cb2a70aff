"""Sheets, rows that are no features, codes for missing, long tables and counts."""

import numpy as np
import pandas as pd
import pytest
import zarr

import hdcov_dask as hd
from hdcov_dask.formats import spool
from hdcov_dask.formats.inspection import inspect_data
from tests.formats.invented import (
    ARMS,
    CALLS,
    COUNTS,
    GENES,
    IDS,
    LEVELS,
    RNG,
    SHEET,
    N,
    P,
    by_gene,
    read,
    says,
    write,
)

HEADER = ["gene", *IDS]
FRAME = pd.DataFrame(LEVELS, pd.Index(IDS, name="sample"), GENES)
LARGE = RNG.integers(5000, 20_000, (3, N)).tolist()


@pytest.mark.parametrize("kind", ["columns", "rows", "frame", "turned frame", "store"])
def test_only_the_sheets_samples_are_kept(tmp_path, kind):
    notes = FRAME.T.assign(score=1.5, flag=["+"] + [""] * (P - 1), mixed=[1, "x"] * (P // 2))
    notes.insert(0, "score", 7, allow_duplicates=True)
    notes.to_csv(tmp_path / "columns"), FRAME.to_csv(tmp_path / "rows")
    others = {"frame": FRAME, "turned frame": notes, "store": hd.convert(FRAME, tmp_path / "s")}
    data = read(others.get(kind, tmp_path / kind), LEVELS[:9], IDS[:9], samples=SHEET[5:])
    assert data.samples["arm"].tolist() == ARMS[:9] and says(data, "that the sheet does not list")


def test_ids_that_r_respelled_match_if_that_is_unique():
    ids = ["1a", "b-1", "c 1", *IDS[3:]]
    frame, sheet = FRAME.set_axis(["X1a", "b.1", "c.1", *IDS[3:]]), SHEET.assign(sample=ids[::-1])
    for given in (frame, frame.T):
        assert read(given, LEVELS, ids, samples=sheet).samples["arm"].tolist() == ARMS
    twice = pd.concat([sheet, pd.DataFrame({"sample": ["b+1"], "arm": ["a"]})], ignore_index=True)
    with pytest.raises(hd.DataError, match=r"no row for 'b\.1'.* has 'b[-+]1'"):
        hd.open_data(frame, samples=twice)


@pytest.mark.parametrize("slip", ["s03", "S3", "run/S03.bam", "S03_R1"])
def test_a_near_miss_does_not_pass_for_an_unlisted_sample(slip):
    with pytest.raises(hd.DataError, match=f"no row for 'S03'.* has '{slip}'"):
        hd.open_data(FRAME.T, samples=SHEET.replace("S03", slip))


BODY = [[name, arm, 30 + at] for at, (name, arm) in enumerate(zip(IDS, ARMS, strict=True))]
SHEETS = {
    "comments": [
        ["#Id", "Arm", "Age"],
        ["#TEXT", "TEXT", "NUMBER"],
        ["#1", 1, 1],
        ["SAMPLE_ID", "arm", "age"],
    ],
    "commented header": [
        ["# made today"],
        ["#SampleID", "arm", "age"],
        ["#q2:types", "categorical", "numeric"],
    ],
    "types": [["NAME", "arm", "age"], ["TYPE", "group", "numeric"]],
}


@pytest.mark.parametrize("above", SHEETS.values(), ids=SHEETS)
def test_a_sheets_header_is_found_among_other_lines(tmp_path, above):
    samples = read(FRAME, LEVELS, samples=write(tmp_path / "s", above + BODY)).samples
    assert (samples["arm"].tolist(), samples["age"].tolist()) == (ARMS, list(range(30, 30 + N)))


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("rows", "label", "message"),
    [
        (BODY, (), "has no header.*'S01'"),
        ([["arm", "age"], *(row[1:] for row in BODY)], (), "no column of the sample ids"),
        ([["id", "arm", "age"], *BODY], "amr", "Neither .* has a column 'amr'.*Did you mean 'arm'"),
    ],
)
def test_a_sheets_fault_is_named(tmp_path, turned, rows, label, message):
    (FRAME.T if turned else FRAME).to_csv(tmp_path / "t")
    with pytest.raises(hd.DataError, match=message):
        hd.open_data(
            tmp_path / "t", samples=write(tmp_path / "s", rows), labels=label, transpose=turned
        )


def test_a_gene_stays_a_feature_beside_a_label_of_its_name():
    data = read(FRAME, LEVELS, samples=SHEET.assign(GENE3=[0, 1] * (N // 2)), labels="GENE3")
    assert data.samples["GENE3"].tolist() == [1, 0] * (N // 2)


INTRUDERS = {
    "counters": ([["N_unmapped", *LARGE[0]], ["__no_feature", *[0] * N]], []),
    "sum": ([], [["All of these", *COUNTS.sum(axis=1)], ["* Raw"], ["Source: a lab", *[""] * N]]),
    "sum on top": ([["X", *COUNTS.sum(axis=1)]], []),
    "mean": ([["Row mean", *COUNTS.mean(axis=1).round(3)]], []),
    "mean and spread": ([], [["Mean", *COUNTS.mean(axis=1)], ["SD", *COUNTS.std(axis=1)]]),
    "decoys": ([["CON__P02768", *LARGE[0]]], [["REV__Q9", *COUNTS[:, 0]]]),
    "second header": ([["id", *["count"] * N]], [HEADER]),
    "labels": (
        [["tissue", *["liver", "lung"] * (N // 2)], ["Age", *range(N)]],
        [["batch", *[1] * N]],
    ),
}


@pytest.mark.parametrize(("above", "below"), INTRUDERS.values(), ids=INTRUDERS)
def test_rows_that_are_certain_to_be_no_features_are_left_out(tmp_path, above, below):
    data = read(
        write(tmp_path / "t", [HEADER, *above, *by_gene(COUNTS), *below]), COUNTS, samples=SHEET
    )
    assert repr((above + below)[0][0]) in " ".join(data.notes) and inspect_data(data)["left_out"]


@pytest.mark.parametrize("at", [0, 17, P])
@pytest.mark.parametrize("turned", [False, True])
def test_a_block_that_dwarfs_the_rest_is_refused_until_it_is_settled(tmp_path, at, turned):
    names = ["lost in trimming", "off target"]
    frame = pd.DataFrame(COUNTS, IDS, GENES)
    for name, values in zip(names, LARGE, strict=False):
        frame.insert(at, name, values)
    given = {"data": frame.T if turned else frame, "samples": SHEET}
    for data in (hd.open_data(**given), hd.convert(hd.open_data(**given), tmp_path / "s")):
        with pytest.raises(hd.DataError, match=r"'off target', 'lost in trimming'.*dwarfs"):
            hd.gram(data)
        read(data, COUNTS, labels=names)
        read(data, frame, keep_all=True)


def test_a_large_feature_of_the_usual_kind_is_kept(tmp_path):
    rows = [HEADER, ["ALB", *LARGE[0]], *by_gene(COUNTS)]
    assert says(
        read(write(tmp_path / "t", rows), np.c_[LARGE[0], COUNTS], samples=SHEET), "'ALB' dwarf"
    )


def test_everything_can_be_kept(tmp_path):
    rows = [HEADER, ["N_unmapped", *LARGE[0]], *by_gene(COUNTS), ["Total", *COUNTS.sum(axis=1)]]
    expected = np.c_[LARGE[0], COUNTS, COUNTS.sum(axis=1)]
    assert says(
        read(write(tmp_path / "t", rows), expected, samples=SHEET, keep_all=True), "counters"
    )


@pytest.mark.parametrize("name", ["Injection order", "PMI"])
def test_a_row_of_codes_among_measurements_is_refused(tmp_path, name):
    rows = [HEADER, [name, *range(N)], *by_gene(LEVELS)]
    with pytest.raises(hd.DataError, match=repr(name)):
        hd.gram(hd.open_data(write(tmp_path / "t", rows), samples=SHEET))
    assert says(hd.gram(FRAME.assign(**{name: range(N)})), f"{name!r} hold(s) whole numbers")


def test_a_count_of_reads_is_refused_in_a_small_panel_too():
    panel = FRAME.iloc[:, :8]
    with pytest.raises(hd.DataError, match="'total_reads'"):
        hd.gram(panel.assign(total_reads=LARGE[0]))
    assert hd.gram(panel.assign(total_sulfur=LARGE[0])).n_features == 9


@pytest.mark.parametrize("turned", [False, True])
def test_closing_summaries_go_whichever_way_they_lie(tmp_path, turned):
    def closed(frame):
        return frame.assign(Mean=frame.mean(axis=1), SD=frame.std(axis=1), Max=frame.max(axis=1))

    for frame in (closed(FRAME), closed(FRAME.T).T.rename_axis("sample")):
        (frame.T if turned else frame).to_csv(tmp_path / "t")
        read(tmp_path / "t", LEVELS, transpose=turned)
    read(FRAME.rename(columns={GENES[-1]: "MAX"}), LEVELS)


def test_a_tables_statistics_are_no_samples(tmp_path):
    extra = dict(zip(["baseMean", "log2FoldChange", "padj"], RNG.random((3, P)), strict=True))
    FRAME.T.assign(**extra).to_csv(tmp_path / "t")
    read(tmp_path / "t", LEVELS, transpose=True)


def test_a_first_sample_of_mostly_words_is_no_second_header(tmp_path):
    frame = FRAME.astype(str)
    frame.iloc[0, 3:] = "BLQ"
    frame.to_csv(tmp_path / "t")
    with pytest.raises(hd.DataError, match="BLQ"):
        hd.open_data(tmp_path / "t")


def test_a_sheet_is_joined_by_the_samples_own_ids():
    arms, others = SHEET["arm"], SHEET["sample"].to_numpy()[::-1]
    for sheet in (
        pd.DataFrame({"FID": others, "IID": SHEET["sample"], "arm": arms}),
        pd.DataFrame({"pair_id": others, "sample": SHEET["sample"], "arm": arms}),
    ):
        assert hd.open_data(FRAME, samples=sheet).samples["arm"].tolist() == ARMS
    with pytest.raises(hd.DataError, match="both 'name' and 'pair_id'"):
        hd.open_data(FRAME, samples=pd.DataFrame({"name": SHEET["sample"], "pair_id": others}))
    read(FRAME, LEVELS[1:], IDS[1:], samples=SHEET.replace({"S01": "#S01"}))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (LEVELS, [999, 999]),
        (LEVELS, [9999]),
        (LEVELS, [-888, -888, -666]),
        (LEVELS, [-999, -np.inf]),
        (LEVELS - 8, [-9, -9]),
        (CALLS, [99]),
        (CALLS, [-9, -1]),
    ],
)
def test_other_codes_and_their_company(values, codes):
    coded = pd.DataFrame(values.astype(float), IDS, GENES)
    coded.iloc[: len(codes), 5] = codes
    with pytest.raises(hd.DataError, match=f"value {codes[0]} .*GENE5"):
        hd.gram(coded)


@pytest.mark.parametrize("code", [-1, 0, 999_999_999])
def test_a_plain_number_that_stands_apart_gets_a_note(code):
    coded = FRAME.copy()
    coded.iloc[:3, 5] = code
    assert says(hd.gram(coded), f"value {code} ")
    assert not says(hd.gram(np.log1p(pd.DataFrame(COUNTS - COUNTS.min()))), "stands apart")


def test_naming_a_number_as_missing_keeps_the_usual_words(tmp_path):
    labels = ["a", "b"] * 5 + ["NA", "[Not Available]", "#VALUE!", "-9"]
    sheet = write(tmp_path / "s", [["id", "arm"], *zip(IDS, labels, strict=True)])
    data = hd.open_data(FRAME, samples=sheet, na_values=-9)
    assert hd.homogeneity_test(data, "arm", drop_unlabelled=True, n_resamples=9).n_samples == 10


def test_a_column_of_totals_is_no_sample(tmp_path):
    rows = [[*HEADER, "All"], *by_gene(np.vstack([COUNTS, COUNTS.sum(axis=0)]))]
    read(write(tmp_path / "t", rows), COUNTS, transpose=True)


@pytest.mark.parametrize(
    ("levels", "code"), [("ab", "[Not Evaluated]"), ((1, 2), -9), ("ab", "'--")]
)
def test_a_code_is_no_group(levels, code):
    labels = [*levels] * 5 + [code] * 4
    expected = hd.homogeneity_test(LEVELS[:10], labels[:10], n_resamples=9).statistic
    with pytest.raises(hd.DataError, match=r"is missing .*(Not Evaluated|-9|--)"):
        hd.homogeneity_test(LEVELS, labels)
    dropped = hd.homogeneity_test(LEVELS, labels, drop_unlabelled=True, n_resamples=9)
    assert dropped.statistic == pytest.approx(expected)
    kept = hd.homogeneity_test(hd.open_data(LEVELS, na_values=[]), labels, n_resamples=9)
    assert kept.details.sizes["group"] == 3 and says(kept, "taken as a real value")


def test_a_code_is_no_value_of_a_covariate_or_a_condition():
    ages = np.arange(30.0, 30 + N)
    data = hd.open_data(LEVELS).with_labels(
        arm=ARMS, age=[*ages[:-1], -999], text=[*map(str, ages[:-1]), "[Unknown]"]
    )
    assert data.where("age < 35").shape[0] == data.where("text < 35").shape[0] == 5
    options = {"drop_unlabelled": True, "n_resamples": 9}
    found = [
        hd.homogeneity_test(data, "arm", covariates=one, **options).estimate
        for one in ("age", "text", [*ages[:-1], np.nan])
    ]
    assert found == pytest.approx([found[2]] * 3)


def test_a_doubtful_word_stays_a_group_and_na_can_be_one(tmp_path):
    regions = ["NA", "EU"] * 5 + ["unknown"] * 4
    sheet = write(tmp_path / "s", [["id", "region"], *zip(IDS, regions, strict=True)])
    assert hd.open_data(FRAME, samples=sheet).samples["region"].count() == 9
    found = hd.homogeneity_test(
        hd.open_data(FRAME, samples=sheet, na_values=[]), "region", n_resamples=9
    )
    assert found.details["group"].values.tolist() == ["EU", "NA", "unknown"] and says(
        found, "'unknown'"
    )
    labels = hd.open_data(FRAME, samples=sheet, na_values="unknown").samples["region"]
    assert labels.dropna().tolist() == regions[:10]


@pytest.mark.parametrize("kind", ["table", "frame", "array", "zarr"])
@pytest.mark.parametrize("code", [-9, 9, -999])
def test_a_code_among_values_is_refused_until_it_is_declared(tmp_path, kind, code):
    coded = CALLS.astype(np.int16)
    coded[3, 7] = code
    frame = pd.DataFrame(coded, IDS, GENES)
    frame.to_csv(tmp_path / "table"), zarr.create_array(tmp_path / "zarr", data=coded)
    given = {"frame": frame, "array": coded}.get(kind, tmp_path / kind)
    with pytest.raises(hd.DataError, match=f"value {code} .*7'"):
        hd.gram(given)
    found = hd.gram(hd.open_data(given, na_values=code), missing="drop-features")
    np.testing.assert_allclose(found, hd.gram(np.delete(CALLS, 7, 1)), atol=1e-9)
    assert hd.gram(hd.open_data(given, na_values=[])).n_features == P


def test_words_for_missing_among_values(tmp_path):
    frame = FRAME.astype(str)
    frame.iloc[:9, 2], frame.iloc[0, 3] = "Filtered", "NA"
    frame.to_csv(tmp_path / "t")
    expected = frame.replace(["Filtered", "NA"], "nan").astype(float)
    for given in (tmp_path / "t", pd.read_csv(tmp_path / "t")):
        read(given, expected, na_values="Filtered")


LONG = (
    FRAME.assign(arm=ARMS, age=np.arange(N) + 0.5)
    .reset_index()
    .melt(["sample", "arm", "age"], var_name="gene")
)


@pytest.mark.parametrize("spooled", [False, True])
@pytest.mark.parametrize("names", [{}, {"sample": "mouse", "gene": "what", "value": "y"}])
def test_a_long_table_is_pivoted(tmp_path, monkeypatch, spooled, names):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0 if spooled else 2**20)
    table = LONG.sort_values("sample", kind="stable").rename(columns=names)[:-1]
    table.to_csv(tmp_path / "t"), table.to_parquet(tmp_path / "p")
    expected = LEVELS.copy()
    expected[-1, -1] = np.nan
    for given in (tmp_path / "t", tmp_path / "p", table):
        data = read(given, expected, labels="arm")
        assert (
            data.samples[["arm", "age"]].values.tolist() == LONG[["arm", "age"]][:N].values.tolist()
        )
        assert data.feature_names() == GENES


def test_a_long_table_in_doubt_is_refused_or_named():
    two = LONG.rename(columns={"value": "raw"}).assign(scaled=LONG["value"] * 2)
    with pytest.raises(hd.DataError, match=r"long table.*'raw', 'scaled'.*value_column"):
        hd.open_data(two)
    read(two, 2 * LEVELS, id_column="sample", feature_column="gene", value_column="scaled")
    with pytest.raises(hd.DataError, match="several rows for sample 'S01' and feature 'GENE0'"):
        hd.open_data(pd.concat([LONG, LONG[:1]]))


def test_crossed_labels_in_a_wide_table_make_no_long_one():
    labels = {"mouse": np.repeat(list("abcdefghijkl"), 10), "compound": list("ABCDEFGHIJ") * 12}
    wide = pd.DataFrame(RNG.random((120, 20))).add_prefix("m").rename(columns={"m0": "level"})
    few, visits = wide.iloc[:, :3], {"subject": labels["mouse"], "visit": labels["compound"]}
    ids = {"sample_id": [f"s{at}" for at in range(120)]}
    for frame, own in [(wide, labels), (few, ids | labels), (few, visits)]:
        assert hd.open_data(frame.assign(**own)).shape == frame.shape


def test_a_long_tables_rival_values_and_repeats_are_named():
    with pytest.raises(hd.DataError, match="values in 'count', 'log2_area'"):
        hd.open_data(LONG.rename(columns={"value": "count"}).assign(log2_area=RNG.random(N * P)))
    with pytest.raises(hd.DataError, match="several rows for sample"):
        hd.open_data(pd.concat([LONG, LONG[:30]], ignore_index=True))


def test_subjects_and_their_visits_make_no_long_table():
    frame = pd.DataFrame({"mouse": np.repeat(list("abcdefg"), 2), "visit": ["pre", "post"] * 7})
    for p in (1, 3):
        assert hd.open_data(frame.join(pd.DataFrame(LEVELS[:, :p]).add_prefix("g"))).shape == (N, p)


def test_counts_per_million_are_over_all_features_and_no_label(tmp_path, client):
    frame = pd.DataFrame(COUNTS * np.arange(1, N + 1)[:, None], IDS, GENES)
    expected = np.log1p(frame.div(frame.sum(axis=1), axis=0) * 1e6)[GENES[:25]]
    store = hd.convert(frame.assign(dose=np.arange(N) * 50.0), tmp_path / "s")
    assert says(hd.constancy_test(store, "dose", n_resamples=9), "library sizes differ")
    data = store.per_million().select(features=[*GENES[:25], "dose"]).log1p()
    found = hd.constancy_test(data, "dose", client=client, checkpoint=tmp_path / "c", memory="60kB")
    assert found.statistic == pytest.approx(hd.constancy_test(expected, np.arange(N)).statistic)
    assert not says(found, "library sizes differ")
    np.testing.assert_allclose(
        hd.convert(data.as_label("dose"), tmp_path / "t").to_numpy(), expected
    )
    with pytest.raises(hd.DataError, match="store's steps are: per million, log1p"):
        hd.append(tmp_path / "t", hd.open_data(frame[GENES[:25]].add_prefix("new", axis=0)).log1p())
    with pytest.raises(hd.DataError, match="'S02' has no counts"):
        hd.gram(hd.open_data(frame.mul(frame.index != "S02", axis=0)).per_million())


def test_an_analysis_per_million_sees_a_change_in_any_feature(tmp_path):
    text = 'data.path = "t.csv"\n'
    text += f"prepare = {{per_million = true, log1p = true, features = {GENES[:9]}}}\n"
    (tmp_path / "a.toml").write_text(text + 'tests = [{test = "sphericity"}]', "utf-16")
    frame = pd.DataFrame(COUNTS, IDS, GENES)
    for look in (1, 2):
        frame.iloc[0, -1] += 500
        frame.to_csv(tmp_path / "t.csv")
        run = hd.run_analysis(tmp_path / "a.toml")
        fresh = hd.sphericity_test(np.log1p(frame.div(frame.sum(axis=1), axis=0) * 1e6)[GENES[:9]])
        assert (run.entries[0]["look"], run.results["sphericity"].statistic) == (
            look,
            pytest.approx(fresh.statistic),
        )
