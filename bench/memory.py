"""Measures thousands of clients that write, read or subscribe, with and without a memory limit."""

import argparse
import os
import resource
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import servers
from wire import Client

MIB = 1 << 20
LIMITS = (32, 128)  # MiB
SIZES = (1_000, 30_000, 100_000, 1_000_000)
WORKS = ("set", "get", "subscribe")


@dataclass
class Result:
    seconds: float
    peak: float  # MiB
    after: float  # MiB beside the cache, a few seconds after the clients have gone
    error: str


def run(options: argparse.Namespace, work: str, size: int, limit: int) -> Result:
    """With a limit of 0, the cache is as large as under the largest limit."""
    rounds = max(1, min(20, 300_000 // size))
    keys = min(options.clients, 500_000_000 // size)
    settings = ["cache.max_memory=64MiB", *options.set]
    settings += [f"limits.memory={limit}MiB"] if limit else []
    with (servers.redis("--enable-debug-command", "yes", core=servers.CLIENT_CORE) as redis,
          servers.nearside(options.nearside, redis, *settings) as nearside):
        direct, client = Client(redis.port), Client(nearside.port)
        direct.call("DEBUG", "POPULATE", "3500", "filler", "18000")
        if work == "get":
            direct.call("DEBUG", "POPULATE", str(keys), "key", str(size))
        client.call("CACHE.WARM", "filler:*")
        crowd = [options.crowd or options.nearside.with_name("nearside_crowd"), nearside.port,
                 work, options.clients, rounds, size, keys]
        try:
            done = subprocess.run(list(map(str, crowd)), capture_output=True, text=True,
                                  timeout=options.timeout, check=False)
            seconds, error = float(done.stdout or 0), done.stderr.strip()
        except subprocess.TimeoutExpired:
            seconds, error = 0, f"not finished after {options.timeout} s"
        peak = servers.memory(nearside, "VmHWM")
        time.sleep(options.rest)
        after = servers.memory(nearside, "VmRSS") - client.stat("memory_cache_bytes")
        return Result(seconds, peak / MIB, after / MIB, error)


def describe(result: Result, unlimited: Result) -> str:
    speed = result.error or ("" if unlimited.error else f"{unlimited.seconds / result.seconds:.0%}")
    return f"{speed} | {result.peak:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench memory", description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True, help="the binary to measure")
    parser.add_argument("--crowd", type=Path, help="nearside_crowd, if it is not beside that")
    parser.add_argument("--clients", type=int, default=5_000)
    parser.add_argument("--work", nargs="+", choices=WORKS, default=WORKS)
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, help="of values, in bytes")
    parser.add_argument("--limits", nargs="+", type=int, default=LIMITS, help="in MiB")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--timeout", type=int, default=120, help="for one run, in seconds")
    parser.add_argument("--rest", type=int, default=3, help="seconds before the last column")
    options = parser.parse_args()
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    os.sched_setaffinity(0, {servers.CLIENT_CORE})

    heads = "".join(f" {limit} MiB: speed | peak MiB |" for limit in options.limits)
    print(f"| work | value | no limit: seconds | peak MiB |{heads} MiB afterwards |")
    print("|---|" + "--:|" * (4 + 2 * len(options.limits)))
    for work in options.work:
        for size in options.sizes:
            free = run(options, work, size, 0)
            limited = [run(options, work, size, limit) for limit in options.limits]
            cells = " | ".join(describe(result, free) for result in limited)
            after = max(result.after for result in [free, *limited])
            print(f"| {work} | {size // 1000:,} KB | {free.error or f'{free.seconds:.2f}'} "
                  f"| {free.peak:.0f} | {cells} | {after:.0f} |", flush=True)


if __name__ == "__main__":
    main()
