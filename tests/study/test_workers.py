"""Jobs on local processes, and on a real dask scheduler that the test starts on this machine."""

import importlib.util
import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from itertools import count, islice

import pytest

from codesign import workers
from codesign.errors import ToolError
from codesign.study.sweep import runs
from codesign.study.sweep.results import Results
from codesign.workers import start_workers
from tests.support import ROOT, command, python

#: Long enough for its runs to be put in lanes.
SWEEP = "sweep", "--controller=two-step", "--vary=gain=0:0.6:8", "--vary=Rn=3.1k:3.2k:8", "--trials=3"


@pytest.fixture
def with_dask(need):
    need("dask", "pip install dask[distributed]", present=importlib.util.find_spec("distributed") is not None)


@contextmanager
def local_cluster(size):
    """A scheduler, and its workers' processes by name. No nanny restarts one that dies."""
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, silence_logs=50) as cluster:
        line = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        line += ["--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard"]
        processes = {
            name: subprocess.Popen([*line, "--name", name], cwd=ROOT, stderr=subprocess.DEVNULL)
            for name in ("first", "second")[:size]
        }
        try:
            if size:
                cluster.wait_for_workers(size, timeout=120)
            yield cluster, processes
        finally:
            for process in processes.values():
                process.kill()
                process.wait()


def test_results_come_in_order_and_only_a_few_jobs_are_taken_ahead():
    numbers = count()
    with start_workers(2) as started:
        squares = list(islice(started.map(pow, ((number, 2) for number in numbers), ahead=3), 20))
    assert squares == [number**2 for number in range(20)]
    assert next(numbers) <= 20 + 3 * 2


OVERLAPPING_JOBS = """
import threading
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_info
from codesign.workers import Workers, start_workers

def threads():
    return max((pool["num_threads"] for pool in threadpool_info()), default=1)

def first():
    first_began.set()
    second_began.wait()

def second():
    second_began.set()
    earlier.result()
    return threads()

usual, first_began, second_began = threads(), threading.Event(), threading.Event()
with start_workers(1) as here:
    print(*here.map(threads, [()]))
print(threads() == usual)
with ThreadPoolExecutor(3) as pool:
    worker = Workers(2, pool.submit)
    earlier = pool.submit(list, worker.map(first, [()]))
    first_began.wait()
    print(*worker.map(second, [()]))
"""


def test_a_job_keeps_to_one_thread_when_an_earlier_job_in_its_process_ends():
    outcome = python("-c", OVERLAPPING_JOBS, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}, timeout=120)
    assert outcome.out.split() == ["1", "True", "1"], outcome.err


def test_a_killed_process_is_one_clear_error():
    with pytest.raises(ToolError, match="fewer --workers"), start_workers(2) as started:
        list(started.map(os._exit, [(1,)]))


@pytest.mark.usefixtures("with_dask", "no_pictures")
@pytest.mark.slow
def test_one_worker_two_and_a_cluster_that_loses_one_give_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "run_many", lambda setups: (each.run() for each in setups))  # In this process.
    for number, folder in (1, "here"), (2, "two"):
        assert command(*SWEEP, "--workers", number, "--out", tmp_path / folder).status == 0
    append, lost_jobs = Results.append, []
    with local_cluster(2) as (cluster, processes):

        def kill_a_busy_worker_midway(results, rows):
            for row in append(results, rows):
                busy = [worker for worker in list(cluster.scheduler.workers.values()) if worker.processing]
                if row["run"] >= 30 and busy and not lost_jobs:
                    lost_jobs.extend(busy[0].processing)
                    processes[busy[0].name].kill()
                yield row

        monkeypatch.setattr(Results, "append", kill_a_busy_worker_midway)
        outcome = command(*SWEEP, "--scheduler", cluster.scheduler_address, "--out", tmp_path / "there")
        assert (outcome.status, len(cluster.scheduler.workers)) == (0, 1), outcome
    assert lost_jobs
    here, two, there = ((tmp_path / name / "results.csv").read_bytes() for name in ("here", "two", "there"))
    assert here == two == there


@pytest.mark.usefixtures("with_dask")
def test_a_scheduler_without_workers_says_how_to_start_one(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "WAIT_FOR_WORKER_SECONDS", 0.2)
    with local_cluster(0) as (cluster, _):
        outcome = command(*SWEEP, "--scheduler", cluster.scheduler_address, "--out", tmp_path)
    assert outcome.status == 1
    assert "'dask worker tcp://127.0.0.1:" in outcome.err


@pytest.mark.usefixtures("with_dask")
def test_a_scheduler_that_does_not_answer_is_one_clear_error(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:  # Bound, so that nobody else has the port, but not listening.
        ours.bind(("127.0.0.1", 0))
        outcome = command(
            *SWEEP, "--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}", "--out", tmp_path
        )
    assert outcome.status == 1
    assert "no dask scheduler answers" in outcome.err


def test_a_worker_with_other_code_is_refused():
    class Client:
        def wait_for_workers(self, count, seconds):
            pass

        def run(self, function, on_error):
            return {"same": function(), "edited": "another key"}

    with pytest.raises(ToolError, match="the worker edited lacks"):
        workers._threads_of(Client(), "the cluster")


def test_without_dask_the_remedy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ToolError, match="pip install"), start_workers(scheduler="nowhere"):
        pass
