"""Runs plain, delayed, prioritised, retried and dependent BullMQ jobs.

Usage: bullmq_jobs.py PORT
"""

import asyncio
import sys

import redis
from bullmq import FlowProducer, Job, Queue, Worker

QUEUE = "numbers"


async def process(job: Job, _token: str) -> int:
    if job.name == "flaky" and job.attemptsMade == 0:
        raise RuntimeError("the first attempt fails")
    if job.name == "sum":
        return sum((await job.getChildrenValues()).values())
    await job.updateProgress(50)
    return job.data["n"] ** 2


async def main(port: int) -> None:
    options = {"connection": {"host": "127.0.0.1", "port": port}}
    queue, flows = Queue(QUEUE, options), FlowProducer(options["connection"])
    jobs = [
        await queue.add("square", {"n": 2}),
        await queue.add("square", {"n": 3}, {"delay": 200}),
        await queue.add("square", {"n": 4}, {"priority": 1}),
        await queue.add("flaky", {"n": 5}, {"attempts": 2, "backoff": 50}),
    ]
    children = [
        {"name": "square", "queueName": QUEUE, "data": {"n": n}} for n in (6, 8)
    ]
    flow = await flows.add({"name": "sum", "queueName": QUEUE, "children": children})
    jobs.append(flow["job"])

    worker = Worker(QUEUE, process, {**options, "concurrency": 2})
    while await queue.getCompletedCount() < 7:
        await asyncio.sleep(0.02)
    results = [(await Job.fromId(queue, job.id)).returnvalue for job in jobs]
    assert results == [4, 9, 16, 25, 100], results

    events = redis.Redis("127.0.0.1", port).xrange(f"bull:{QUEUE}:events")
    assert sum(fields[b"event"] == b"completed" for _, fields in events) == 7
    for resource in (worker, flows, queue):
        await resource.close()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
