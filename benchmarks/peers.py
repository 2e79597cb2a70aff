"""Against scikit-covtest, which runs in an environment of its own (``make bench`` sets it up)."""

from __future__ import annotations

import json
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hdcov_dask as hd

from .harness import Row, agree, faster, in_fresh_process, noise, race

_PEER = """
import json, sys, time
import numpy as np
from covtest.methods import hypothesis_two_sample as tests

x = np.random.default_rng(0).standard_normal((200, int(sys.argv[2])))
began = time.perf_counter()
pvalue = getattr(tests, sys.argv[1])(x[:100], x[100:])["p_value"]
seconds = time.perf_counter() - began
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(json.dumps([seconds, peak * 1024 / 1e6, float(pvalue)]))
"""


def _peer(function: str, p: int) -> tuple[float, float, float]:
    python = os.environ["HDCOV_PEER_PYTHON"]
    return json.loads(subprocess.check_output([python, "-c", _PEER, function, str(p)]))


def _ours(method: str, p: int) -> tuple[float, float]:
    x, groups = noise(200, p, "float64"), np.arange(200) // 100
    (seconds,), (result,) = race(
        lambda: hd.homogeneity_test(x, groups, method=method, calibration="published"), rounds=7
    )
    return seconds, result.pvalue


def maximum(folder: Path) -> Iterator[Row]:
    runs = (_peer("cai_liu_xia_2013_two_sample_test", 10_000) for _ in range(3))
    theirs, their_peak, expected = min(runs)
    (ours, found), peak = in_fresh_process(_ours, "cai-liu-xia", 10_000)
    agree(found, expected, 1e-6)
    work = "Cai-Liu-Xia, 200 × 10,000"
    yield faster(work, "scikit-covtest", ours, theirs, 12)
    measured = f"{peak:,.0f} MB, {their_peak:,.0f} MB"
    yield Row(
        f"{work}: the process's peak memory", "scikit-covtest", peak / their_peak, 0.1, measured
    )


def ahmad(folder: Path) -> Iterator[Row]:
    p, (theirs, _, expected) = 4000, _peer("ahmad_2017_two_sample", 4000)
    # Its cost is cubic in p: aim just below a minute until a run comes within 20% of one.
    for _ in range(4):
        if 48 <= theirs <= 60:
            break
        p = int(p * (55 / theirs) ** (1 / 3)) // 100 * 100
        theirs, _, expected = _peer("ahmad_2017_two_sample", p)
    ours, found = _ours("ahmad", p)
    agree(found, expected, 1e-6)
    yield faster(f"Ahmad, published, 200 × {p:,}", "scikit-covtest", ours, theirs, 100)
