"""Tables as five programs' manuals lay them out."""

import numpy as np

from tests.formats.invented import (
    ARMS,
    COUNTS,
    GENES,
    IDS,
    LEVELS,
    SHEET,
    N,
    P,
    by_gene,
    read,
    write,
)


def test_deeptools_quotes_its_header(tmp_path):
    header = ["#'chr'", "'start'", "'end'", *(f"'{name}'" for name in IDS)]
    rows = [[19, 1000 * j, 1000 * j + 1000, *row[1:]] for j, row in enumerate(by_gene(COUNTS / 1))]
    data = read(write(tmp_path / "t", [header, *rows]), COUNTS, samples=SHEET)
    assert len(set(data.feature_names())) == P


def test_mothur_has_a_distance_and_a_count_of_columns(tmp_path):
    header = ["label", "Group", "numOtus", *(f"Otu{j:03}" for j in range(P))]
    rows = [["0.03", name, P, *row] for name, row in zip(IDS, COUNTS.tolist(), strict=True)]
    read(write(tmp_path / "t", [header, *rows]), COUNTS, samples=SHEET)


def test_olink_is_long_with_columns_about_each_assay(tmp_path):
    header = (
        "SampleID Index OlinkID UniProt Assay MissingFreq Panel_Version PlateID QC_Warning LOD NPX"
    )
    rows = [
        [
            name,
            i + 1,
            f"OID{j:05}",
            f"P{j:05}",
            GENES[j // 2],
            j / 100,
            "v.1",
            f"P{i % 2}",
            "Pass",
            j + i % 2 / 4,
            LEVELS[i, j],
        ]
        for j in range(P)
        for i, name in enumerate(IDS)
    ]
    data = read(write(tmp_path / "t", [header.split(), *rows], ";"), LEVELS, samples=SHEET)
    assert data.samples["arm"].tolist() == ARMS and data.samples["PlateID"].nunique() == 2


def nested(values, name):
    """Each four features under their sum."""
    rows = []
    for at in range(0, P, 4):
        rows += [[name(at), *values[:, at : at + 4].sum(axis=1).round(5)]]
        rows += by_gene(values[:, at : at + 4], [f"{name(at)}|s__Species_{j}" for j in range(4)])
    return rows


def test_humann_lists_each_family_and_then_its_species(tmp_path):
    rows = [["# Gene Family", *IDS], ["READS_UNMAPPED", *np.arange(N) * 900.0 + 9000]]
    rows += nested(COUNTS / 1, lambda at: f"UniRef50_A{at}: A conserved protein")
    read(write(tmp_path / "t", rows), COUNTS, samples=SHEET)


def test_metaphlan_lists_every_rank(tmp_path):
    shares = (100 * COUNTS / COUNTS.sum(axis=1, keepdims=True)).round(5)
    rows = [
        ["#mpa_vJan21_CHOCOPhlAnSGB_202103"],
        ["clade_name", *IDS],
        ["k__Bacteria", *[100.0] * N],
    ]
    rows += nested(shares, lambda at: f"k__Bacteria|g__Genus_{at}")
    read(write(tmp_path / "t", rows), shares, samples=SHEET)
