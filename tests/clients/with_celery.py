import sys

import redis
from celery import Celery
from celery.contrib.testing.worker import start_worker

url = f"redis://127.0.0.1:{sys.argv[1]}"
client = redis.Redis.from_url(url)
app = Celery("squares", broker=url, backend=url)


@app.task(name="square")
def square(n):
    client.rpush("runs", n)
    return n * n


numbers = list(range(50))
with start_worker(app, perform_ping_check=False, shutdown_timeout=30):
    # In rounds, so that the worker also waits on an empty queue.
    for start in numbers[::10]:
        batch = numbers[start:start + 10]
        results = [square.delay(n) for n in batch]
        assert [result.get(timeout=30) for result in results] == [n * n for n in batch]
assert sorted(map(int, client.lrange("runs", 0, -1))) == numbers
assert client.exists("celery", "unacked", "unacked_index") == 0
