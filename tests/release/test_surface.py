"""A program written against the release keeps working. Additions are allowed."""

import json
import subprocess
import sys

import pytest

import hdcov_dask as hd
from tests.release import surface
from tests.release.scenarios import PINNED

RELEASED = json.loads((PINNED / "surface.json").read_text())
# The one default that has moved since. It still takes a whole number, and starts from 3.
for _path in ("hdcov_dask.constancy_test", "hdcov_dask.hypotheses.constancy.constancy_test"):
    for _parameter in RELEASED["paths"][_path]["calls"][""]:
        _parameter |= {"default": "'auto'"} if _parameter["name"] == "trend" else {}
RELEASED["commands"]["constancy"]["trend"] |= {"type": "<class 'str'>", "default": "auto"}


def assert_accepts_the_same_calls(old, new):
    positional = lambda given: [one["name"] for one in given if "POSITIONAL" in one["kind"]]
    assert positional(new)[: len(positional(old))] == positional(old)
    assert [one for one in old if one not in new] == []
    assert [one for one in new if one not in old and "default" not in one] == []


@pytest.mark.parametrize("path", RELEASED["paths"])
def test_public_path(path):
    old, new = RELEASED["paths"][path], surface.describe(path)
    assert set(old["attributes"]) <= set(new["attributes"])
    assert set(old["bases"]) <= set(new["bases"])
    for name, parameters in old["calls"].items():
        assert_accepts_the_same_calls(parameters, new["calls"][name])
    name = path.rpartition(".")[2]
    if f"hdcov_dask.{name}" in RELEASED["paths"]:
        assert name in hd.__all__
        assert surface.resolve(path) is getattr(hd, name)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_command(command):
    old, new = RELEASED["commands"][command], surface.commands()[command]
    assert {name: new.get(name) for name in old} == old
    assert [name for name in new if name not in old and new[name]["required"]] == []
    arguments = lambda given: [name for name in given if given[name]["flags"][0][0] != "-"]
    assert arguments(new) == arguments(old)


def test_entry_points():
    for start in (["-m", "hdcov_dask"], ["-c", "from hdcov_dask.cli import app, main; main()"]):
        printed = subprocess.check_output([sys.executable, *start, "--version"], text=True)
        assert printed == f"hdcov-dask {hd.__version__}\n"
