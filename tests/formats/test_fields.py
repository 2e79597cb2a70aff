"""The formats of genetics, single cells and expression archives."""

import gzip
import pickle

import h5py
import numpy as np
import pytest
from scipy import io, sparse

import hdcov_dask as hd
from hdcov_dask.formats import spool
from hdcov_dask.storage.location import Location
from tests.formats.invented import (
    ARMS,
    CALLS,
    COUNTS,
    GENES,
    IDS,
    LEVELS,
    SHEET,
    N,
    P,
    by_gene,
    read,
    says,
    write,
)

CONTIGS, POSITIONS = np.repeat(["1", "X"], [25, 15]), np.arange(1, P + 1) * 100
GAPPED = np.where(np.arange(N * P).reshape(N, P) % 37 == 5, np.nan, CALLS)


def write_bed(folder, calls=GAPPED):
    """Bit by bit, as PLINK's manual words it."""
    bits, content = {2: "00", 1: "01", 0: "11"}, bytearray(b"\x6c\x1b\x01")
    for column in calls.T:
        line = "".join(bits.get(call, "10") for call in column) + "00" * (-N % 4)
        content += bytes(int(line[at : at + 8][::-1], 2) for at in range(0, len(line), 8))
    (folder / "c.bed").write_bytes(content)
    write(
        folder / "c.bim",
        ([c, g, 0, at, "A", "G"] for c, g, at in zip(CONTIGS, GENES, POSITIONS, strict=True)),
    )
    write(
        folder / "c.fam",
        (["F", name, 0, 0, at % 3, [1, 2, -9, 0][at % 4]] for at, name in enumerate(IDS)),
        " ",
    )
    return folder / "c.bed"


def write_vcf(path, calls=GAPPED, spell=lambda count: ["0/0", "1|0", "2/1"][count]):
    rows = [
        ["##fileformat=VCFv4.2"],
        ['##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">'],
    ]
    rows.append(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *IDS])
    for contig, at, name, column in zip(CONTIGS, POSITIONS, GENES, calls.T, strict=True):
        cells = ("./1:3" if one != one else f"{spell(int(one))}:9" for one in column)
        rows.append([contig, at, name, "G", "A,T", ".", "PASS", ".", "GT:DP", *cells])
    return write(path, rows)


def write_traw(path):
    places = zip(CONTIGS, by_gene(GAPPED), POSITIONS, strict=True)
    rows = [[contig, name, 0, at, "A", "G", *calls] for contig, (name, *calls), at in places]
    return write(path, [["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT", *IDS], *rows])


GENOTYPES = {
    "bed": write_bed,
    "prefix": lambda folder: write_bed(folder).with_suffix(""),
    "vcf": lambda folder: write_vcf(folder / "c.vcf"),
    "vcf.gz": lambda folder: write_vcf(folder / "c.vcf.gz"),
    "traw": lambda folder: write_traw(folder / "c.traw"),
}


@pytest.mark.parametrize("make", GENOTYPES.values(), ids=GENOTYPES)
def test_genotypes_keep_their_values_and_places(tmp_path, make):
    data = read(make(tmp_path), GAPPED)
    np.testing.assert_array_equal(
        data.select(samples=slice(5, 11), features=slice(3, 9)).to_numpy(), GAPPED[5:11, 3:9]
    )
    store = hd.convert(data, tmp_path / "s")
    table = hd.scan(
        "homogeneity", store, ARMS, windows=20, missing="mean", min_size=5, n_resamples=9
    )
    assert sorted(table.to_frame()["set"]) == ["1:100-2000", "1:2100-2500", "X:2600-4000"]
    assert store.feature_names() == GENES


def test_plinks_codes_are_missing_and_a_sheet_has_the_last_word(tmp_path):
    samples = hd.open_data(write_bed(tmp_path)).samples
    np.testing.assert_array_equal(
        samples[["SEX", "PHENOTYPE"]][:4].T, [[np.nan, 1, 2, np.nan], [1, 2, np.nan, np.nan]]
    )
    assert set(hd.open_data(tmp_path / "c.bed", samples=SHEET.assign(sex="F")).samples["sex"]) == {
        "F"
    }


@pytest.mark.parametrize(
    ("name", "lines", "message"),
    [
        ("c.bim", -1, "bytes"),
        ("c.fam", -2, "bytes"),
        ("c.fam", -1, "more samples"),
        ("c.fam", None, "needs 'c.fam'"),
    ],
)
def test_a_bed_with_the_wrong_companions_is_refused(tmp_path, name, lines, message):
    bed, file = write_bed(tmp_path), tmp_path / name
    file.write_text("".join(file.read_text().splitlines(True)[:lines])) if lines else file.unlink()
    with pytest.raises(hd.DataError, match=message):
        hd.open_data(bed)


def test_a_position_is_a_whole_number(tmp_path):
    bed, bim = write_bed(tmp_path), tmp_path / "c.bim"
    bim.write_text(bim.read_text().replace("\t1100\t", "\t1.1e+03\t"))
    assert hd.open_data(bed).names.position.at(np.array([10])) == ["1100"]
    bim.write_text(bim.read_text().replace("1.1e+03", "1.100"))
    with pytest.raises(hd.DataError, match=r"'1\.100' for a position"):
        hd.open_data(bed)


def test_a_bed_in_object_storage(tmp_path, bucket):
    for file in write_bed(tmp_path).parent.iterdir():
        Location.of(f"{bucket[0]}/{file.name}", bucket[1]).write(file.read_bytes())
    read(f"{bucket[0]}/c.bed", GAPPED, storage_options=bucket[1])


def test_a_vcf_of_any_ploidy(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0)
    read(write_vcf(tmp_path / "c", CALLS, lambda count: ["0", "0/1/0", "1/1/2/1"][count]), CALLS**2)


@pytest.mark.parametrize("name", ["c.vcf", "c.vcf.gz"])
def test_a_vcf_that_is_cut_short_is_refused(tmp_path, name):
    file = write_vcf(tmp_path / name)
    file.write_bytes(file.read_bytes()[:-30])
    with pytest.raises(hd.DataError, match=r"cut short|ended before"):
        hd.open_data(file)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text + "\n\n",
        lambda text: text.replace("\n1\t", "\n  \n1\t"),
        lambda text: text.replace("\n", "  \r\n"),
        lambda text: text.rstrip(),
        lambda text: text.replace("\n", "\r"),
    ],
)
def test_a_vcf_that_was_edited_by_hand(tmp_path, change):
    file = write_vcf(tmp_path / "c.vcf", CALLS)
    file.write_text(change(file.read_text()))
    read(file, CALLS)


@pytest.mark.parametrize("change", [lambda text: text[:-5], lambda text: text[:-1] + "\t0/1\n"])
def test_a_vcf_whose_last_line_has_too_little_or_too_much(tmp_path, change):
    file = write_vcf(tmp_path / "c.vcf", CALLS)
    file.write_text(change(file.read_text()))
    with pytest.raises(hd.DataError, match="cut short"):
        hd.open_data(file)


@pytest.mark.parametrize("line", ['"E{0}","{0}","{1}"', "{1}\tE{0}\t{0}", "E{0} \t {0} \t {1}"])
def test_a_list_of_features_that_was_saved_again(tmp_path, line):
    write_market(tmp_path)
    types = [TYPES[0].upper(), *TYPES[1:]]
    write(
        tmp_path / "features.tsv", ([line.format(*row)] for row in zip(GENES, types, strict=True))
    )
    assert read(tmp_path, COUNTS[:, :-3] % 7).feature_names() == GENES[:-3]


def test_a_damaged_first_call_on_an_undeclared_contig(tmp_path):
    file = write_vcf(tmp_path / "c.vcf", CALLS)
    file.write_text(file.read_text().replace("0/0:9", "Y/0:9", 1))
    with pytest.raises(hd.DataError, match="damaged"):
        hd.open_data(file)


def test_a_third_column_of_features_need_not_be_a_type(tmp_path):
    write_market(tmp_path)
    write(tmp_path / "features.tsv", (["chr1", 10 * at, 10 * at + 5] for at in range(P)))
    assert read(tmp_path, COUNTS % 7).feature_names([1]) == ["chr1:10-15"]


def test_plinks_dominance_columns_are_no_features(tmp_path):
    names = [f"{name}_{kind}" for name in GENES for kind in ("A", "HET")]
    both = np.stack([CALLS, CALLS == 1], axis=2).reshape(N, -1).tolist()
    rows = (["f", name, 0, 0, 1, 2, *row] for name, row in zip(IDS, both, strict=True))
    header = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE", *names]
    read(write(tmp_path / "c.raw", [header, *rows], " "), CALLS)


TYPES = ["Gene Expression"] * (P - 3) + ["Antibody Capture"] * 3


def write_market(folder, prefix=""):
    entries = sparse.coo_array(COUNTS.T % 7)
    order = np.random.default_rng(0).permutation(entries.nnz)
    shuffled = sparse.coo_array(
        (entries.data[order], tuple(at[order] for at in entries.coords)), (P, N)
    )
    io.mmwrite(folder / f"{prefix}matrix.mtx", shuffled)
    write(folder / f"{prefix}barcodes.tsv.gz", ([name] for name in IDS))
    write(
        folder / f"{prefix}features.tsv",
        ([f"E{name}", name, kind] for name, kind in zip(GENES, TYPES, strict=True)),
    )
    return folder / f"{prefix}matrix.mtx" if prefix else folder


def write_cell_ranger(folder):
    counts = sparse.csc_array(COUNTS.T % 7)
    with h5py.File(folder / "m.h5", "w") as file:
        group = file.create_group("matrix")
        group.update(data=counts.data, indices=counts.indices, indptr=counts.indptr, shape=[P, N])
        for name, text in {
            "barcodes": IDS,
            "features/name": GENES,
            "features/feature_type": TYPES,
        }.items():
            group[name] = np.array(text, "S")
    return folder / "m.h5"


@pytest.mark.parametrize("spooled", [False, True])
@pytest.mark.parametrize(
    "make", [write_market, lambda at: write_market(at, "GSM1_"), write_cell_ranger]
)
def test_cell_rangers_files_give_one_type_of_feature(tmp_path, monkeypatch, make, spooled):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0 if spooled else 2**20)
    data = read(path := make(tmp_path), COUNTS[:, :-3] % 7)
    assert data.feature_names() == GENES[:-3] and says(data, "'Antibody Capture'")
    read(path, COUNTS[:, -3:] % 7, variable="antibody capture")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: lines[:-1], "declares .* entries"),
        (lambda lines: [*lines[:-1], "41 1 1"], "outside"),
        (lambda lines: [*lines[:-1], "4 1"], "not three numbers"),
        (lambda lines: [*lines[:2], f"{N} {P} 5", *lines[3:]], "Its rows must be the features"),
        (lambda lines: [lines[0].replace("general", "symmetric"), *lines[1:]], "general"),
    ],
)
def test_a_matrix_market_file_is_held_to_its_sizes(tmp_path, change, message):
    file = write_market(tmp_path) / "matrix.mtx"
    file.write_text("\n".join(change(file.read_text().splitlines())))
    with pytest.raises(hd.DataError, match=message):
        hd.open_data(tmp_path)


def write_loom(path):
    with h5py.File(path, "w") as file:
        file.update({"matrix": COUNTS.T, "layers/spliced": CALLS.T, "row_attrs/Gene": GENES})
        file.create_group("col_attrs").update(
            CellID=IDS, arm=np.array(ARMS, "S"), tsne=np.ones((N, 2))
        )
    return path


def test_loom(tmp_path):
    data = read(write_loom(tmp_path / "c"), COUNTS)
    assert (data.samples.to_dict("list"), data.feature_names()) == ({"arm": ARMS}, GENES)
    read(tmp_path / "c", CALLS, variable="spliced")


def gct(version):
    if version == "1.2":
        return [
            ["#1.2"],
            [P, N],
            ["Name", "Description", *IDS],
            *([row[0], *row] for row in by_gene(LEVELS)),
        ]
    above = [["id", "length", *IDS], ["arm", "na", *ARMS], ["RIN", "na", -666, *range(1, N)]]
    return [["#1.3"], [P, N, 1, 2], *above, *([row[0], 7, *row[1:]] for row in by_gene(LEVELS))]


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_gct_is_held_to_its_sizes(tmp_path, version):
    samples = read(write(tmp_path / "t", gct(version)), LEVELS).samples
    assert version == "1.2" or (samples["arm"].tolist(), samples["RIN"].count()) == (ARMS, N - 1)
    with pytest.raises(hd.DataError, match="declares 40 rows, and has 39"):
        hd.open_data(write(tmp_path / "t", gct(version)[:-1]))
    read(tmp_path / "t", LEVELS[:, :-1], keep_all=True)


SERIES = [
    ['!Series_title\t"Invented, with a comma"'],
    ["!Sample_geo_accession", *IDS],
    # The first sample lacks an age, so its arm has moved up.
    ["!Sample_characteristics_ch1", '"arm: a"', *(f'"age: {at}"' for at in range(1, N))],
    ["!Sample_characteristics_ch1", '""', *(f'"arm: {arm}"' for arm in ARMS[1:])],
    ["!series_matrix_table_begin"],
    ['"ID_REF"', *IDS],
    *by_gene(LEVELS),
    ["!series_matrix_table_end"],
]


def test_a_geo_series_has_its_characteristics_as_labels(tmp_path):
    samples = read(write(tmp_path / "t.gz", SERIES), LEVELS).samples
    assert samples["arm"].tolist() == ARMS
    np.testing.assert_array_equal(samples["age"], [np.nan, *range(1, N)])
    for rows, message in [(SERIES[:-5], "cut short"), (SERIES[:6] + SERIES[-1:], "supplementary")]:
        with pytest.raises(hd.DataError, match=message):
            hd.open_data(write(tmp_path / "t", rows))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1" + bytes(50), mtime=0), "RDS.*write.csv"),
        (bytes(16) + b"bgen" + bytes(50), "BGEN.*plink2"),
        (b"\x6c\x1b\x10" + bytes(50), "pgen.*--make-bed"),
        (pickle.dumps({"a": 1}), "pickle"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, message):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(hd.DataError, match=message):
        hd.open_data(tmp_path / "f", labels="arm")


def test_old_anndata_is_named(tmp_path):
    with h5py.File(tmp_path / "f", "w") as file:
        file.update(
            X=LEVELS, obs=np.zeros(N, [("index", "S3")]), var=np.zeros(P, [("index", "S3")])
        )
    with pytest.raises(hd.DataError, match=r"anndata before 0.7.*write_h5ad"):
        hd.open_data(tmp_path / "f")
