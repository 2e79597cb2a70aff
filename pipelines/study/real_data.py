"""Each paper's analysis of real data, beside what the paper reports."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hdcov_dask as hd
from hdcov_dask.result.wording import pvalue_text
from hdcov_dask.storage.location import Location

from .tables import markdown

PUBLISHED = {"calibration": "published"}


def _rows(folder: Path, client: Any) -> Iterator[list[str]]:
    def load(name: str) -> hd.Data:
        return hd.open_data(folder / f"{name}.csv.gz")

    def both(test: Any, *arguments: Any, **keywords: Any) -> list[str]:
        results = (test(*arguments, client=client, **keywords, **more) for more in (PUBLISHED, {}))
        return [
            f"z = {r.statistic:.3g}, p = {pvalue_text(r.pvalue)}".replace("= <", "<")
            for r in results
        ]

    yield [
        "Ahmad",
        "SRBCT, four groups",
        "none in the paper",
        *both(hd.homogeneity_test, load("khan_srbct"), "label"),
    ]
    yield [
        "Feng",
        "colon",
        "z = 4.823",
        *both(hd.proportionality_test, load("alon_colon"), "label"),
    ]
    ro1 = load("segal_ro1").standardize()
    for size, printed in {5: 0.0645, 6: 0.0006, 10: 0.0011}.items():
        yield [
            "Deng",
            f"Ro1, l = {size}",
            f"p = {printed}",
            *both(hd.constancy_test, ro1, "Ro1", slice_size=size),
        ]

    prostate = load("adam_prostate_2181")
    yield [
        "He and Chen",
        "prostate, lags 0 to 434",
        "rejected",
        *both(hd.superdiagonal_test, prostate, "label", max_lag=434),
    ]
    printed = {"li-chen": "0.0000", "cai-liu-xia": "0.0006", "srivastava-yanagihara": "0.015"}
    for result in hd.homogeneity_test(
        prostate, "label", method=list(printed), client=client, **PUBLISHED
    ):
        ours = f"p = {pvalue_text(result.pvalue)}"
        yield [
            "He and Chen",
            f"prostate, {result.method}",
            f"p = {printed[result.method]}",
            ours,
            "",
        ]

    table_5 = {
        "healthy": "132, 120, 193, 123, 203, 128; 121",
        "cancer": "120, 74, 171, 173, 175, 216; 212",
    }
    for label, printed_widths in table_5.items():
        group = load("adam_prostate_218").where(label=label).standardize()
        options = {"method": ["adaptive", "qiu-chen"], "theta": 0.005, "max_bandwidth": 216}
        adaptive, qiu_chen = hd.estimate_bandwidth(group, client=client, **options, **PUBLISHED)
        widths = ", ".join(
            f"{k:.0f}".replace("nan", "none") for k in adaptive.details["bandwidth"].values
        )
        what = f"prostate, {label}: bandwidth by order; Qiu-Chen"
        yield ["Wang", what, printed_widths, f"{widths}; {qiu_chen.bandwidth}", ""]


def render(folder: Path, results: Path, client: Any) -> str:
    saved = Location.of(results / "real_data.md")
    if not saved.exists():
        header = ["paper", "data", "reported", "published calibration", "robust calibration"]
        saved.write(markdown(header, list(_rows(folder, client))).encode())
    return f"## Real data\n\n{Path(saved.url).read_text('utf-8')}"
