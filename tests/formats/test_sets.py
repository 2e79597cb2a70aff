"""Sets of features in each form that they come in, and what is said of a poor match."""

import gzip

import numpy as np
import pandas as pd
import pytest

import hdcov_dask as hd
from hdcov_dask.formats.sets import read_sets

SETS = {"one, two": ["A1", "B2", "C3"], "=other": ["B2", "D4", "NA", "ZZ9"]}
LONG = pd.DataFrame([(k, one) for k, own in SETS.items() for one in own], columns=["term", "gene"])
GMT = "".join(f"{name}\thttps://example.org\t{chr(9).join(own)}\n" for name, own in SETS.items())
FILES = {
    "s.gmt": GMT.encode(),
    "s.txt": GMT.encode(),
    "s.gmt.gz": gzip.compress(GMT.encode()),
    "padded.gmt": GMT.replace("\n", "\t\t\r\n\r\n").encode("utf-16"),
    "bare.gmt": GMT.replace("\thttps://example.org", "").encode(),
    "weighted.gmt": GMT.replace("https://example.org", "").replace("2", "2,1.0").encode(),
    "twice.gmt": (GMT * 2).encode(),
    "s.csv": LONG.to_csv(index=False).encode("utf-8-sig"),
    "headless.tsv": LONG.to_csv(index=False, header=False, sep="\t").encode(),
    "swapped.csv": LONG[["gene", "term"]].to_csv(index=False, header=["a", "b"], sep=";").encode(),
    "sourced.csv": LONG.assign(source="KEGG")[["source", "term", "gene"]]
    .to_csv(index=False)
    .encode(),
    "wide.tsv": LONG.assign(weight=0.5, pubmed="x").to_csv(sep="\t").encode(),
}
OBJECTS = [SETS, LONG, LONG.set_index("term"), LONG.set_index("gene")["term"], pd.Series(SETS)]


def find(names):
    return set(names) & {"A1", "B2", "C3", "D4", "NA"}


@pytest.mark.parametrize("name", FILES)
def test_each_layout_of_file(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    assert read_sets(tmp_path / name, find)[0] == SETS


@pytest.mark.parametrize("given", OBJECTS)
def test_each_kind_of_object(given):
    assert read_sets(given, find)[0] == SETS


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s.gmt", GMT + "=other\tx\tA1\n", "Two different sets are named '=other'"),
        ("s.gmt", GMT.replace("\t", " "), "Line 1 .* tabs"),
        ("s.gmt", "", "no sets"),
        ("s.txt", "A1\nB2\nC3\n", "two columns"),
        ("s.csv", "up,down\nA1,B2\nC3,D4\n", "a column for each set"),
        ("s.csv", "a,b,c\nx,y,A1\nx,z,B2\n", "Which column"),
    ],
)
def test_a_file_in_doubt_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(hd.DataError, match=message):
        read_sets(tmp_path / name, find)


def scan(names, sets):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(12, len(names))), columns=names)
    return hd.scan("homogeneity", frame, np.arange(12) % 2, sets=sets, min_size=2, n_resamples=9)


def test_repeats_and_absent_names_are_counted():
    found = scan(["A1", "B2", "B2", "C3"], {"s": ["A1", "A1", "B2", "Q"], "tiny": ["C3", "R"]})
    assert found.to_frame()[["set", "n_features"]].values.tolist() == [["s", 3]]
    said = " ".join(found.notes)
    for words in ("5 names, the data lack 2", "1 repeat", "name 'B2'", "Left out 1 set with fewer"):
        assert words in said


@pytest.mark.parametrize(
    ("names", "members", "message"),
    [
        (["Tp53", "Myc"], ["TP53", "MYC"], "letter case.*'TP53' in the sets, 'Tp53' in the data"),
        (["ENSG00000141510", "ENSG00000136997"], ["TP53", "MYC"], "symbols, and the data Ensembl"),
        (["ENSG00000141510.4", "ENSG00000136997.1"], ["ENSG00000141510"], "version"),
        (["TP53", "MYC"], [0, 1], "Entrez ids, and the data gene symbols"),
    ],
)
def test_a_poor_match_is_explained(names, members, message):
    with pytest.raises(hd.DataError, match=message):
        scan(names, {"s": members})


def test_numbers_are_names_where_the_features_have_them():
    found = scan(["7157", "1", "0"], {"s": [7157.0, 0, np.nan]})
    assert found.to_frame()["n_features"].tolist() == [2]
