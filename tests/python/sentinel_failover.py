"""Writes through sentinels with redis-py, kills the master, and writes again.

Usage: sentinel_failover.py GROUP MASTER_PID SENTINEL_PORT...
"""

import os
import signal
import sys
import time

import redis
from redis.sentinel import Sentinel

DEADLINE_SECONDS = 50


def main() -> None:
    group, master_pid, *ports = sys.argv[1:]
    sentinels = Sentinel(
        [("127.0.0.1", int(port)) for port in ports], min_other_sentinels=2
    )
    master = sentinels.master_for(group)
    first = sentinels.discover_master(group)
    assert len(sentinels.discover_slaves(group)) == 2

    master.set("before", "kept")
    assert master.wait(2, 0) == 2
    assert sentinels.slave_for(group).get("before") == b"kept"

    os.kill(int(master_pid), signal.SIGKILL)
    deadline = time.monotonic() + DEADLINE_SECONDS
    while True:
        try:
            if sentinels.discover_master(group) != first:
                master.set("after", "written")
                break
        except (redis.ConnectionError, redis.TimeoutError):
            pass
        assert time.monotonic() < deadline, "no new master took the write"
        time.sleep(0.01)
    assert master.get("before") == b"kept"


if __name__ == "__main__":
    main()
