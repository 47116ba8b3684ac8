import sys

import redis
from redis.cluster import RedisCluster

port = int(sys.argv[1])
keys = [f"key:{n}" for n in range(20)]

# The default pipeline is a transaction.
plain = redis.Redis("127.0.0.1", port)
pipeline = plain.pipeline()
for n, key in enumerate(keys):
    pipeline.set(key, n).incr(key)
assert pipeline.execute() == [reply for n in range(20) for reply in (True, n + 1)]
values = [b"%d" % (n + 1) for n in range(20)]
assert plain.pipeline().get(keys[1]).ping().mget(keys).execute() == [b"2", True, values]

# A command that fails as it runs does not stop the others.
pipeline = plain.pipeline().set("a", "x").lpush(keys[0], "x").set("b", "y")
first, error, last = pipeline.execute(raise_on_error=False)
assert first is True and "WRONGTYPE" in str(error) and last is True

cluster = RedisCluster("127.0.0.1", port)
assert [node.port for node in cluster.get_nodes()] == [port]
assert len({cluster.keyslot(key) for key in keys}) == len(keys)
for _ in range(3):
    assert cluster.mget_nonatomic(keys) == values
assert cluster.pipeline().get("a").set("b", "z").get("b").execute() == [b"x", True, b"z"]
assert {key.decode() for key in cluster.scan_iter("key:*")} == set(keys)
assert cluster.delete(*keys) == len(keys)
