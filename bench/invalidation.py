"""Times the invalidation of 100,000 and of a million keys, and what it does to other clients."""

import argparse
import os
import statistics
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import servers
from cache import MIB
from servers import Server, memory
from wire import Client, key


@dataclass
class Result:
    seconds: float
    redis_seconds: float
    longest_call_ms: float
    longest_wait_ms: float
    growth_mib: float


class Bystander(threading.Thread):
    """Sends one write after another through Nearside, and keeps the longest wait."""

    def __init__(self, port: int) -> None:
        super().__init__()
        self.client = Client(port)
        self.stopping = threading.Event()
        self.longest = 0.0

    def run(self) -> None:
        while not self.stopping.wait(0.002):
            began = time.perf_counter()
            self.client.call("INCR", "bystander")
            self.longest = max(self.longest, time.perf_counter() - began)


def longest_call_ms(port: int) -> float:
    """The latency monitor keeps the longest command of a millisecond or more."""
    lines = servers.cli(Server("", port, 0, []), "LATENCY", "LATEST").split()
    return max((float(lines[i + 3]) for i in range(0, len(lines), 4) if "command" in lines[i]),
               default=0)


def redis_cpu(redis: Server) -> float:
    return sum(map(servers.cpu_seconds, [redis.pid, *redis.behind]))


def measure(binary: Path, on_cluster: bool, selector: str, keys: int) -> Result:
    with servers.cluster() if on_cluster else servers.redis() as redis:
        with servers.nearside(binary, redis, core=servers.CLIENT_CORE) as writer:
            tag = ("TAG", "key:") if selector == "TAG" else ()
            Client(writer.port).run(("CACHE.SET", key(n), "value", *tag) for n in range(keys))
        with servers.nearside(binary, redis, core=servers.CLIENT_CORE) as nearside:
            client = Client(nearside.port)
            client.call("CONFIG", "SET", "latency-monitor-threshold", "1")
            before = memory(nearside, "VmRSS")
            bystander = Bystander(nearside.port)
            bystander.start()
            used = redis_cpu(redis)
            began = time.perf_counter()
            reply = client.call("CACHE.INVALIDATE", selector, "key:")
            seconds = time.perf_counter() - began
            used = redis_cpu(redis) - used
            bystander.stopping.set()
            bystander.join()
            if reply != f":{keys}\r\n":
                raise SystemExit(f"expected {keys} keys to go, and got {reply}")
            return Result(seconds, used, max(map(longest_call_ms, redis.ports or [redis.port])),
                          1000 * bystander.longest, (memory(nearside, "VmHWM") - before) / MIB)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    os.sched_setaffinity(0, {servers.CLIENT_CORE})

    print("| invalidation | 100,000 keys, s | a million, s | ratio | ratio of Redis's CPU "
          "| longest call in Redis, ms "
          "| another client's longest wait, ms | Nearside's growth, MiB |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for on_cluster in (False, True):
        for selector in ("TAG", "PREFIX"):
            small, large = zip(*([measure(options.nearside, on_cluster, selector, keys)
                                  for keys in (100_000, 1_000_000)] for _ in range(options.rounds)))
            short, long = (statistics.median(r.seconds for r in runs) for runs in (small, large))
            less, more = (statistics.median(r.redis_seconds for r in runs)
                          for runs in (small, large))
            print(f"| {selector.lower()}, {'Cluster' if on_cluster else 'one server'} "
                  f"| {short:.2f} | {long:.2f} | {long / short:.1f} | {more / less:.1f} "
                  f"| {max(r.longest_call_ms for r in large):.0f} "
                  f"| {max(r.longest_wait_ms for r in large):.0f} "
                  f"| {max(r.growth_mib for r in large):.1f} |", flush=True)


if __name__ == "__main__":
    main()
