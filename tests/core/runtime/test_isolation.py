import os
import time
from functools import partial
from pathlib import Path

import pytest

from sartorch.core.runtime.isolation import Job, Worker, side_by_side

pytestmark = pytest.mark.slow


def test_a_job_that_fails_dies_or_hangs_costs_only_itself():
    faults = [partial(int, "x"), partial(os._exit, 7), partial(time.sleep, 600)]
    with Worker() as worker:
        processes = [worker.run(Job("first", os.getpid, 60)).value]
        assert worker.run(Job("second", os.getpid, 60)).value == processes[0]
        results = []
        for fault in faults:
            results.append(worker.run(Job("fault", fault, 1)))
            processes.append(worker.run(Job("next", os.getpid, 60)).value)
    assert [result.status for result in results] == ["failed", "failed", "timed out"]
    assert "ValueError: invalid literal" in results[0].value
    assert "status 7" in results[1].value
    assert len(set(processes)) == 4
    assert not any(Path(f"/proc/{process}").exists() for process in processes)


def test_results_come_as_they_are_finished_and_nothing_starts_after_the_deadline():
    jobs = [Job("slow", partial(time.sleep, 600), 600), Job("quick", os.getpid, 60)]
    jobs += [Job("slow too", partial(time.sleep, 600), 600), Job("late", os.getpid, 60)]
    with Worker() as first, Worker() as second:
        for worker in (first, second):
            worker.run(Job("start", os.getpid, 60))
        results = list(side_by_side(jobs, [first, second], time.monotonic() + 2))
    assert results[0].name == "quick"
    statuses = {"quick": "done", "slow": "timed out", "slow too": "timed out", "late": "not run"}
    assert {result.name: result.status for result in results} == statuses
