"""Work that a release began, and that every later one must finish.

Checkpoints and ledgers are tied to their data's URL and modification times, so the files are
served from fsspec's memory, where both can be fixed.
"""

from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import dask
import fsspec
import numpy as np
import pandas as pd
from dask.callbacks import Callback

import hdcov_dask as hd

PINNED = Path(__file__).parent / "41e6e4b"
ROOT = "memory://release"
STORE, TABLE = f"{ROOT}/cohort.zarr", f"{ROOT}/table.csv"


def values(n, p):
    """Irregular whole numbers that owe nothing to a library's random generator."""
    i, j = np.ogrid[1 : n + 1, 1 : p + 1]
    return ((i * 7919 + j * 104729) ** 2 // 1009 + i * j) % 97 - 48.0


def cohort(n):
    """The second arm is three times as wide."""
    x = values(n, 90) * (1 + 2 * (np.arange(n) % 2))[:, None]
    frame = pd.DataFrame(x, pd.Index([f"s{i:02}" for i in range(n)], name="id")).add_prefix("g")
    return frame.assign(arm=np.tile(["a", "b"], n // 2), age=np.arange(n) * 7 % 41 + 0.5)


def _without_the_matrix(**options):
    with dask.config.set({"hdcov.client-memory": "1kB"}):
        return hd.homogeneity_test(values(40, 12), np.arange(40) % 2, memory="22kB", **options)


ARMS = np.arange(16) % 2
SMOOTH = values(16, 75)[:, :70] + np.lib.stride_tricks.sliding_window_view(
    values(16, 75), 6, 1
).sum(2)
CALLS = {
    "store": lambda **o: hd.homogeneity_test(STORE, "arm", memory="66kB", **o),
    "table": lambda **o: hd.constancy_test(
        TABLE, "age", trend=3, missing="drop-features", memory="40kB", **o
    ),
    "distant means": lambda **o: hd.proportionality_test(
        values(16, 300) + 1e9 * ARMS[:, None], ARMS, memory="30kB", **o
    ),
    "maximum": lambda **o: hd.homogeneity_test(
        values(16, 70), ARMS, method=["li-chen", "fisher"], memory="90kB", **o
    ),
    "traces": _without_the_matrix,
    "lags": lambda **o: hd.superdiagonal_test(
        hd.simulate.moving_average([8, 8], 60, [[1], [1, 1]]), "group", memory="75kB", **o
    ),
    "bands": lambda **o: hd.bandedness_test(
        SMOOTH, 1, method=["adaptive", "qiu-chen", "xiao-wu"], orders=(1, 2), memory="90kB", **o
    ),
    "far pairs": lambda **o: hd.bandedness_test(
        values(8, 4200), 0, orders=(1, 2), memory="9MB", **o
    ),
    "search": lambda **o: hd.estimate_bandwidth(
        SMOOTH[:, :24],
        method=["adaptive", "qiu-chen", "bickel-levina"],
        orders=(1, 2),
        theta=0.02,
        memory="110kB",
        **o,
    ),
    "sphericity": lambda **o: hd.sphericity_test(
        hd.open_data(values(16, 90)).standardize(), memory="30kB", **o
    ),
    "image": lambda **o: hd.covariance_image(values(16, 90), bins=4, memory="20kB", **o),
    "state": lambda **o: hd.gram(cohort(28).iloc[:, :90], f"{ROOT}/state", memory="25kB", **o),
}

ANALYSIS = f"""
data.path = "{STORE}"
output.folder = "{ROOT}/{{folder}}"
cluster.memory = "200kB"
looks.planned_looks = 4
tests = [
  {{{{ test = "homogeneity", groups = "arm", method = ["ahmad", "cai-liu-xia"] }}}},
  {{{{ test = "proportionality", groups = "arm", compare = ["b", "a"] }}}},
  {{{{ test = "constancy", response = "age" }}}},
  {{{{ test = "identity" }}}},
  {{{{ test = "bandwidth", method = "qiu-chen" }}}},
  {{{{ test = "bandedness", bandwidth = 1, orders = [1, 2] }}}},
  {{{{ test = "superdiagonal", groups = "arm", max_lag = 40 }}}},
]
"""


def analysis(folder, output):
    (folder / "weekly.toml").write_text(ANALYSIS.format(folder=output))
    return folder / "weekly.toml"


def numbers(outcome):
    if hasattr(outcome, "matrix"):
        return [float(np.sum(outcome.matrix**2))]
    results = outcome if isinstance(outcome, hd.Results) else [outcome]
    names = ("statistic", "pvalue", "estimate", "bandwidth")
    found = [getattr(one, name, None) for one in results for name in names]
    return [float(value) for value in found if value is not None]


def fix_times():
    for file in fsspec.filesystem("memory").store.values():
        file.created = file.modified = datetime(2026, 1, 1, tzinfo=UTC)


@contextmanager
def served(folder):
    memory = fsspec.filesystem("memory")
    for file in filter(Path.is_file, folder.rglob("*")):
        memory.pipe_file(f"{ROOT}/{file.relative_to(folder).as_posix()}", file.read_bytes())
    fix_times()
    try:
        yield
    finally:
        memory.rm(ROOT, recursive=True)


@contextmanager
def counting_tasks():
    """Yields a list of the sweeps' tasks that were run, passes for fingerprints apart."""
    tasks = []

    def record(key, *_):
        if "hdcov_compute" in key[0] and "fingerprint" not in key[0]:
            tasks.append(key)

    with dask.config.set(scheduler="synchronous"), Callback(pretask=record):
        yield tasks
