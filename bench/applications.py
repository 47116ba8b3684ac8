"""Runs small applications with Redis 1 ms away, direct and through Nearside."""

import argparse
import contextlib
import subprocess
import time
from pathlib import Path

import servers
from servers import Server
from wire import Client

HERE = Path(__file__).resolve().parent
PYTHON = ["/usr/bin/python3", str(HERE / "apps/python_apps.py")]  # the one with Debian's packages

# Each takes a port and a number of requests. It makes them once to warm up, prints a line, waits
# for one, makes them again, and prints another.
APPS = {
    "express-session": ["node", str(HERE / "apps/sessions.js")],
    "a redis-py pipeline of five reads": [*PYTHON, "pipeline"],
    "Django's cache, three reads": [*PYTHON, "django_cache"],
    "a rate limiter, then three reads": [*PYTHON, "rate_limiter"],
    "two hash reads": [*PYTHON, "hashes"],
}


def measure(app: list[str], server: Server, redis: Server, requests: int) -> list[float]:
    """For each request: the batches that Redis read, its CPU in µs, and the time in ms."""
    observer = Client(redis.port)

    def counters() -> list[float]:
        return [observer.stat("total_reads_processed", "INFO"),
                1e6 * servers.cpu_seconds(redis.pid), 1e3 * time.monotonic()]

    command = servers.pinned(servers.CLIENT_CORE, [*app, str(server.port), str(requests)])
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True,
                          bufsize=1) as process:
        assert process.stdin is not None and process.stdout is not None
        if process.stdout.readline() != "warm\n":
            raise SystemExit(f"{app[-1]} did not start")
        before = counters()
        process.stdin.write("go\n")
        if process.stdout.readline() != "done\n":
            raise SystemExit(f"{app[-1]} failed")
        return [(now - then) / requests for now, then in zip(counters(), before)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench apps", description=__doc__)
    parser.add_argument("--nearside", type=Path, required=True, help="the binary to measure")
    parser.add_argument("--requests", type=int, default=1200)
    options = parser.parse_args()
    print("| for each request: direct → through Nearside | round trips | Redis's CPU, µs "
          "| time, ms |\n|---|--:|--:|--:|")
    for name, app in APPS.items():
        results = []
        for is_direct in (True, False):
            with contextlib.ExitStack() as stack:
                redis = stack.enter_context(servers.redis())
                server = stack.enter_context(servers.far_away(options.nearside, redis))
                if not is_direct:
                    server = stack.enter_context(servers.nearside(options.nearside, server))
                results.append(measure(app, server, redis, options.requests))
        cells = (f"{direct:.{digits}f} → {through:.{digits}f}"
                 for direct, through, digits in zip(*results, (2, 0, 1)))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
