import sys
from multiprocessing import Process

import redis
from rq import Queue, SimpleWorker

# A worker ends a job by watching one of its keys, then writing those of the job, the queue and the
# worker in one transaction. So all three need names with the same hash tag.
client = redis.Redis("127.0.0.1", int(sys.argv[1]))
queues = [Queue(name, connection=client) for name in ("{rq}high", "{rq}low")]
numbers = list(range(50))


def square(n):
    client.rpush("runs", n)
    return n * n


def work():
    SimpleWorker(queues, name="{rq}worker", connection=client).work(
        max_jobs=len(numbers), logging_level="WARNING")


worker = Process(target=work)
worker.start()
try:
    jobs = [queues[n % 2].enqueue("__main__.square", n, job_id=f"{{rq}}{n}") for n in numbers]
    worker.join(30)
    assert worker.exitcode == 0
finally:
    worker.kill()
assert [job.get_status() for job in jobs] == ["finished"] * len(numbers)
assert [job.return_value() for job in jobs] == [n * n for n in numbers]
assert sorted(map(int, client.lrange("runs", 0, -1))) == numbers
for queue in queues:
    assert (queue.count, queue.finished_job_registry.count) == (0, len(numbers) // 2)
