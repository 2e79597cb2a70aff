"""Run any hdcov test on workers from a batch queue. Submit it again, and it resumes.

    python cluster_job.py --jobs 10 --cores 16 --memory 32GB --checkpoint run.ckpt -- \\
        bandedness cohort.zarr --bandwidth 1 --json

It needs the ``hpc`` extra, and a file system that the workers share.
"""

from __future__ import annotations

import argparse
import re
import signal
import sys

import dask_jobqueue
from dask_jobqueue.local import LocalCluster

from hdcov_dask.cli import app

SYSTEMS = {
    "slurm": dask_jobqueue.SLURMCluster,
    "pbs": dask_jobqueue.PBSCluster,
    "sge": dask_jobqueue.SGECluster,
    "lsf": dask_jobqueue.LSFCluster,
    "local": LocalCluster,
}


def word(text: str) -> str:
    """These settings are pasted into a job script, so they may hold nothing that a shell reads."""
    if not re.fullmatch(r"\w[\w.:,@/+-]*", text, re.ASCII):
        raise argparse.ArgumentTypeError(
            f"{text!r} may hold only letters, digits and . : , @ / + -"
        )
    return text


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--system", choices=SYSTEMS, default="slurm")
    parser.add_argument("--jobs", type=int, default=2, help="worker jobs to keep in the queue")
    parser.add_argument("--cores", type=int, default=1, help="for each job")
    parser.add_argument("--memory", type=word, default="2GB", help="for each job")
    parser.add_argument("--walltime", type=word, default="01:00:00", help="for each job")
    parser.add_argument("--queue", type=word)
    parser.add_argument("--account", type=word)
    parser.add_argument(
        "--interface", type=word, help="the network that the nodes share, such as ib0"
    )
    parser.add_argument("--checkpoint", required=True, help="a directory or URL")
    parser.add_argument("command", nargs="+", help="after --: an hdcov command, without 'hdcov'")
    return parser.parse_args()


def main() -> None:
    given = arguments()
    settings = {"queue": given.queue, "walltime": given.walltime}
    settings["project" if given.system in ("sge", "lsf") else "account"] = given.account
    # The queue ends a job with SIGTERM. Leaving by an exception also cancels the workers' jobs.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    with SYSTEMS[given.system](
        cores=given.cores,
        processes=given.cores,
        memory=given.memory,
        interface=given.interface,
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **({} if given.system == "local" else settings),
    ) as cluster:
        # Unlike scale(), this replaces jobs that are pre-empted or run out of time.
        cluster.adapt(minimum_jobs=given.jobs, maximum_jobs=given.jobs)
        shared = ["--scheduler", cluster.scheduler_address, "--checkpoint", given.checkpoint]
        app([*given.command, *shared], prog_name="hdcov")


if __name__ == "__main__":
    main()
