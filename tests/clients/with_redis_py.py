import sys
from concurrent.futures import ThreadPoolExecutor

import redis

client = redis.Redis("127.0.0.1", int(sys.argv[1]))
assert client.mset({"a": b"\x00\xff", "b": 2})
for _ in range(3):
    assert client.mget("a", "b", "none") == [b"\x00\xff", b"2", None]
assert client.pipeline().set("n", 1).incr("n").get("n").execute() == [True, 2, b"2"]
client.zadd("scores", {"x": 1.5})
assert client.zrange("scores", 0, -1, withscores=True) == [(b"x", 1.5)]
assert sorted(client.scan_iter()) == [b"a", b"b", b"n", b"scores"]
entry = client.xadd("events", {"kind": "new"})
assert client.xread({"events": 0}, block=10) == [[b"events", [(entry, {b"kind": b"new"})]]]

subscriber = client.pubsub()
subscriber.subscribe("news")
assert subscriber.get_message(timeout=30)["type"] == "subscribe"
client.publish("news", "hello")
assert subscriber.get_message(timeout=30)["data"] == b"hello"


def count(_):
    with client.lock("lock", sleep=0.001):
        client.set("count", int(client.get("count") or 0) + 1)


with ThreadPoolExecutor(4) as pool:
    list(pool.map(count, range(100)))
assert client.get("count") == b"100"
