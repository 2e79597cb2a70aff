"""How the files in ``41e6e4b/`` were made. It runs only on that commit, whose internals it uses."""

import json
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import fsspec
from hdcov_dask.sweeps.checkpoint import Checkpoint

import hdcov_dask as hd
from tests.release import scenarios, surface
from tests.release.scenarios import PINNED, ROOT, STORE, TABLE, cohort, counting_tasks, fix_times

MEMORY, SAVE = fsspec.filesystem("memory"), Checkpoint.save


def killed(call, saves_left=None):
    """Save after every batch, and stop at the given save. Returns the saves made."""
    saves = []

    def save(self, stage, fold, force=False):
        if len(saves) == saves_left:
            raise KeyboardInterrupt
        saves.append(stage)
        SAVE(self, stage, fold, force=True)

    with mock.patch.object(Checkpoint, "save", save), suppress(KeyboardInterrupt):
        call()
    fix_times()
    return saves


def trial(call):
    """The outcome, the tasks and the saves of a call, whose writes are then undone."""
    before, outcome = dict(MEMORY.store), []
    with counting_tasks() as tasks:
        saves = killed(lambda: outcome.append(call()))
    MEMORY.store.clear()
    MEMORY.store.update(before)
    return outcome[0], len(tasks), saves


def leave_half_done(call):
    """Stop in the middle of the last sweep."""
    outcome, tasks, saves = trial(call)
    with counting_tasks():
        killed(call, len(saves) - (saves.count(saves[-1]) + 1) // 2)
    return outcome, {"tasks": tasks, "tasks_left": trial(call)[1]}


def main(folder):
    hd.convert(cohort(24), STORE, labels="age")
    MEMORY.pipe_file(TABLE, cohort(24).assign(g5=[None, *range(23)]).to_csv().encode())
    hd.gram(cohort(20).iloc[:, :90], f"{ROOT}/state")
    fix_times()
    expected = {}
    for name, call in scenarios.CALLS.items():
        saved = f"{ROOT}/checkpoints/{name.replace(' ', '-')}"
        outcome, counts = leave_half_done(lambda call=call, saved=saved: call(checkpoint=saved))
        expected[name] = counts | {"numbers": scenarios.numbers(outcome)}
    run = hd.run_analysis(scenarios.analysis(folder, "finished"))
    numbers = {name: scenarios.numbers(result) for name, result in run.results.items()}
    _, counts = leave_half_done(lambda: hd.run_analysis(scenarios.analysis(folder, "killed")))
    expected["analysis"] = counts | {"numbers": numbers}

    for path in MEMORY.find(ROOT):
        if "/lock/" not in path:
            file = PINNED / "files" / path.removeprefix("/release/")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(MEMORY.cat_file(path))
    for name, content in {"expected": expected, "surface": surface.everything()}.items():
        (PINNED / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
