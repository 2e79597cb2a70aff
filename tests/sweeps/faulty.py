"""Sources that misbehave on cue, and a client to kill. Workers import this module."""

import os
import signal
import sys
import time
import uuid
from pathlib import Path

import numpy as np

import hdcov_dask as hd
from hdcov_dask.data.arrays import InMemory
from hdcov_dask.data.labelled import from_source
from hdcov_dask.data.source import Survey
from hdcov_dask.sweeps import checkpoint

X = np.random.default_rng(0).standard_normal((64, 700))
GROUPS = np.arange(64) % 2
CALLS = {
    "gram": lambda x, **o: hd.homogeneity_test(x, GROUPS, memory="40kB", **o),
    "pairs": lambda x, **o: hd.bandedness_test(x, 1, method="xiao-wu", memory="500kB", **o),
    "lags": lambda x, **o: hd.superdiagonal_test(x, GROUPS, max_lag=39, memory="700kB", **o),
}


class Watched(InMemory):
    """Leaves a file for each read. Once there are ``fatal`` of them, one read kills ``victim``."""

    def __init__(self, folder, fatal=None, victim=None, always=False, delay=0):
        super().__init__(X)
        self.folder, self.fatal, self.victim = Path(folder), fatal, victim
        self.always, self.delay = always, delay
        self.folder.mkdir(exist_ok=True)

    @property
    def reads(self):
        return sum(1 for _ in self.folder.glob("read-*"))

    def read(self, box):
        (self.folder / f"read-{uuid.uuid4().hex}").touch()
        time.sleep(self.delay)
        if (
            self.fatal is not None
            and not (self.folder / "killed").exists()
            and self.reads >= self.fatal
        ):
            (self.folder / ("again" if self.always else "killed")).touch()
            os.kill(self.victim or os.getpid(), signal.SIGKILL)
        return super().read(box)

    def survey(self):
        return Survey(identity="X")

    def data(self):
        return from_source(self, "X")


if __name__ == "__main__":
    from distributed import Client

    from tests.sweeps.faulty import Watched as Importable

    name, address, folder, fatal, saved = sys.argv[1:]
    checkpoint.SAVE_RATIO = 0
    source = Importable(folder, int(fatal), os.getpid())
    CALLS[name](source.data(), client=Client(address), checkpoint=saved)
