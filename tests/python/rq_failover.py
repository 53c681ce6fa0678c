"""Queues RQ jobs through sentinels, kills the master halfway, and finishes them.

Usage: rq_failover.py GROUP MASTER_PID SENTINEL_PORT...
"""

import os
import signal
import sys
import time
from multiprocessing import get_context

import redis
from redis.sentinel import Sentinel
from rq import Queue, Worker
from rq.job import JobStatus

DEADLINE_SECONDS = 50


class PromptWorker(Worker):
    def unsubscribe(self) -> None:
        """Leaves this to the process's exit.

        If the reply to UNSUBSCRIBE comes before RQ has stopped its listening thread,
        redis-py keeps that thread, and the worker, waiting for a minute.
        """


def work(queue: Queue, max_jobs: int | None = None) -> None:
    worker = PromptWorker([queue], connection=queue.connection)
    options = {"burst": True, "max_jobs": max_jobs}
    process = get_context("fork").Process(target=worker.work, kwargs=options)
    process.start()
    process.join()
    assert process.exitcode == 0


def main() -> None:
    group, master_pid, *ports = sys.argv[1:]
    sentinels = Sentinel([("127.0.0.1", int(port)) for port in ports])
    master = sentinels.master_for(group)
    first = sentinels.discover_master(group)
    queue = Queue("numbers", connection=master)

    factorials = [queue.enqueue("math.factorial", n) for n in range(6)]
    dependent = queue.enqueue("math.gcd", 12, 18, depends_on=factorials[-1])
    failing = queue.enqueue("math.sqrt", -1)
    work(queue, max_jobs=3)
    assert queue.finished_job_registry.count == 3
    # WAIT covers its own connection's writes, which come after all of the worker's.
    assert master.pipeline(False).set("mark", 1).wait(2, 0).execute() == [True, 2]

    os.kill(int(master_pid), signal.SIGKILL)
    deadline = time.monotonic() + DEADLINE_SECONDS
    while True:
        try:
            if sentinels.discover_master(group) != first and master.incr("mark"):
                break
        except (redis.ConnectionError, redis.TimeoutError):
            pass
        assert time.monotonic() < deadline, "no new master took a write"
        time.sleep(0.01)

    work(queue)
    assert [job.return_value() for job in factorials] == [1, 1, 2, 6, 24, 120]
    assert dependent.return_value() == 6
    assert failing.get_status() == JobStatus.FAILED
    assert "ValueError" in failing.latest_result().exc_string


if __name__ == "__main__":
    main()
