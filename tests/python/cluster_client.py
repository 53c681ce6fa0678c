"""Uses a cluster through redis-py. Arguments: the ports of any node and of a replica."""

import sys
import time

from redis import Redis, RedisCluster

seed, replica_port = map(int, sys.argv[1:])
keys = {f"key:{number}": str(number) for number in range(100)}

for protocol in (2, 3):
    cluster = RedisCluster("127.0.0.1", seed, protocol=protocol, decode_responses=True)
    assert len(cluster.get_primaries()) == 3
    cluster.flushall()
    cluster.mset_nonatomic(keys)
    pipeline = cluster.pipeline()
    for key in keys:
        pipeline.get(key)
    assert pipeline.execute() == list(keys.values())
    assert sorted(cluster.scan_iter()) == sorted(keys)

    transaction = cluster.pipeline(transaction=True)
    assert transaction.incr("{a}1").incr("{a}1").execute() == [1, 2]

    listener = cluster.pubsub()
    listener.subscribe("news")
    assert listener.get_message(timeout=60)["type"] == "subscribe"
    for node in cluster.get_primaries():
        cluster.publish("news", node.name, target_nodes=node)
        assert listener.get_message(timeout=60)["data"] == node.name
    listener.close()

replica = Redis("127.0.0.1", replica_port)
replica.execute_command("CLUSTER", "FAILOVER")
count = 0
while replica.info("replication")["role"] != "master":
    count += 1
    assert cluster.incr("{b}count") == count
    time.sleep(0.001)
assert cluster.incr("{b}count") == count + 1
assert cluster.mget_nonatomic(list(keys)) == list(keys.values())
