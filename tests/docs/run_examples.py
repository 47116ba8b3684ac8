#!/usr/bin/python3
"""Runs the examples in README.md and docs/*.md against a real Redis and Nearside.

    run_examples.py NEARSIDE_BINARY SOURCE_DIR

- Every yaml block must pass --check-config. The paths that it names move to a temporary directory.
- Every redis-cli line in an sh or console block must run without an error. In a console block it
  must also give the reply that is shown below it, where "…" stands for any text.
- The Python block of leases.md must work with and without decode_responses.

Each "## " section starts with an empty Redis and a new Nearside. That has the settings of the
section's latest yaml block, unless those name another server. No other command is run.
"""

import base64
import contextlib
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import redis

PATIENCE = 60  # seconds; only a failure takes this long
FEWEST = {"settings": 15, "commands": 22, "replies": 12, "snippets": 1}

# The pages show what these reply under real traffic.
REPLY_VARIES = {"CACHE.ADVICE", "CACHE.BIGKEYS", "CACHE.HOTKEYS", "CACHE.PREFIXES", "CACHE.SLOWLOG"}
# These need a write that Redis has refused, and there is none.
EXPECTED_ERRORS = {"CACHE.QUEUE RETRY cart:7": "set aside", "CACHE.QUEUE DROP cart:7": "set aside"}

KEY = base64.b64encode(bytes(range(32))).decode()
FILE_CONTENTS = {"key_file": KEY, "previous_keys_file": KEY, "password_file": "secret",
                 "url_file": "redis://127.0.0.1:6379"}
ENVIRONMENT = {name: value for name, value in os.environ.items()
               if not name.startswith(("NEARSIDE_", "REDISCLI_"))}


class Failure(Exception):
    pass


class Block(NamedTuple):
    page: str
    section: int
    line: int
    language: str
    text: str


def blocks_of(path):
    text = path.read_text(encoding="utf-8")
    section = 0
    for found in re.finditer(r"^## |^ *```(\w*)\n(.*?)^ *```$", text, re.M | re.S):
        if found[0] == "## ":
            section += 1
        else:
            line = text.count("\n", 0, found.start()) + 1
            yield Block(path.name, section, line, found[1], found[2])


def commands_in(block):
    """Yields the arguments of each redis-cli line, and the reply that is shown, if any."""
    if block.language == "console":
        parts = [part.partition("\n") for part in re.split(r"^ *\$ ", block.text, flags=re.M)[1:]]
    else:
        parts = [(line, "", "") for line in block.text.splitlines()]
    for line, _, shown in parts:
        if line.split()[:1] != ["redis-cli"]:
            continue
        words = shlex.split(line, comments=True)
        if words[1:3] != ["-p", "6380"] or len(words) < 4 or words[3][0] == "-" or "|" in words:
            raise Failure(f"only `redis-cli -p 6380 COMMAND...` can be run, not: {line}")
        yield words[3:], shown.strip()


def run(*command):
    return subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT, encoding="utf-8", errors="replace",
                          env=ENVIRONMENT, timeout=PATIENCE)


@contextlib.contextmanager
def server(command_for, directory):
    """Starts a server on a free port, and yields the port when the server says it is ready."""
    log = directory / "log"
    for _ in range(3):  # another process may take the port first
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        command, ready = command_for(port)
        with log.open("wb") as output:
            process = subprocess.Popen(command, cwd=directory, env=ENVIRONMENT,
                                       stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        try:
            deadline = time.monotonic() + PATIENCE
            while process.poll() is None and time.monotonic() < deadline:
                if ready in log.read_text(errors="replace"):
                    yield port
                    return
                time.sleep(0.005)
        finally:
            process.kill()
            process.wait()
        if time.monotonic() >= deadline:
            break
    raise Failure(f"{command[0]} did not start:\n{log.read_text(errors='replace')}")


def redis_command(port):
    return (["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""],
            "Ready to accept connections")


class Examples:
    def __init__(self, binary, scratch, redis_port):
        self.binary = binary
        self.scratch = scratch
        self.redis_port = redis_port
        self.counts = dict.fromkeys(FEWEST, 0)

    def new_directory(self):
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def write_settings(self, text):
        directory = self.new_directory()

        def relocate(found):
            name, path = found[1], directory / found[2]
            (path if name == "directory" else path.parent).mkdir(parents=True, exist_ok=True)
            if name in FILE_CONTENTS:
                path.write_text(FILE_CONTENTS[name])
            return f"{name}: {path}"

        file = directory / "settings.yaml"
        file.write_text(re.sub(r"(\w+): \"?/([\w/.-]+)\"?", relocate, text), encoding="utf-8")
        return str(file)

    def nearside(self, settings):
        redis.Redis("127.0.0.1", self.redis_port, socket_timeout=PATIENCE).flushall()
        # With the usual timeouts, a loaded machine could look like a failed Redis.
        flags = ["--config", self.write_settings(settings), "--admin", "off",
                 "--upstream", f"redis://127.0.0.1:{self.redis_port}",
                 "--set", f"upstream.connect_timeout={PATIENCE}s",
                 "--set", f"upstream.timeout={PATIENCE}s"]
        return server(lambda port: ([self.binary, "--listen", f"127.0.0.1:{port}", *flags],
                                    f"listening on 127.0.0.1:{port}"), self.new_directory())

    def check_settings(self, text):
        result = run(self.binary, "--check-config", "--config", self.write_settings(text))
        if result.returncode != 0:
            raise Failure(f"the settings do not load:\n{result.stdout}")
        self.counts["settings"] += 1

    def check_command(self, port, words, shown):
        result = run("redis-cli", "--no-raw", "-h", "127.0.0.1", "-p", str(port), *words)
        command, reply = " ".join(words), result.stdout.strip()
        self.counts["commands"] += 1
        if shown and words[0] not in REPLY_VARIES:
            self.counts["replies"] += 1
            if not re.fullmatch(".*".join(map(re.escape, shown.split("…"))), reply, re.S):
                raise Failure(f"{command} replied\n{reply}\nbut the page shows\n{shown}")
        elif result.returncode != 0 or reply.startswith("(error)"):
            if command not in EXPECTED_ERRORS or EXPECTED_ERRORS[command] not in reply:
                raise Failure(f"{command} failed: {reply}")

    def check_lease_snippet(self, code, decode):
        """A missing key, a hit, a key that is due for a refresh, and a wait that times out."""
        reads = []

        def read_database():
            reads.append(f"row {len(reads) + 1}")
            return reads[-1]

        def run_snippet():
            names = {"redis": client, "read_database": read_database}
            exec(code, names)
            return names["value"]

        def expect(case, value, wanted):
            found = [value, client.get("user:1"), len(reads)]
            found = [item.decode() if isinstance(item, bytes) else item for item in found]
            if found != wanted:
                raise Failure(f"with decode_responses={decode}, after {case}, the value, the key "
                              f"and the number of database reads are {found}, not {wanted}")

        with self.nearside("") as port:
            client = redis.Redis("127.0.0.1", port, decode_responses=decode,
                                 socket_timeout=PATIENCE)
            send = client.execute_command
            expect("a miss", run_snippet(), ["row 1", "row 1", 1])
            expect("a hit", run_snippet(), ["row 1", "row 1", 1])

            send("CACHE.SET", "user:1", "old", "PX", 1, "STALE", 600_000)
            deadline = time.monotonic() + PATIENCE
            while (value := run_snippet()) in ("old", b"old") and time.monotonic() < deadline:
                pass
            expect("a refresh", value, ["row 2", "row 2", 2])

            send("CACHE.INVALIDATE", "KEY", "user:1")
            send("CACHE.FETCH", "user:1", "LEASE", 600_000)
            client.execute_command = lambda *words, **options: send(
                *words, *(["WAIT", 1] if words[0] == "CACHE.FETCH" else []), **options)
            expect("a timeout", run_snippet(), ["row 3", None, 3])

    def check_page(self, path):
        """Yields a message for each block that fails."""
        with contextlib.ExitStack() as running:
            section, settings, port = 0, "", None
            for block in blocks_of(path):
                if block.section != section or block.language == "yaml":
                    running.close()
                    section, settings, port = block.section, "", None
                try:
                    if block.language == "yaml":
                        self.check_settings(block.text)
                        if not re.search(r"://|url_file|broker|statsd", block.text):
                            settings = block.text
                    elif block.language in ("sh", "console"):
                        for words, shown in commands_in(block):
                            port = port or running.enter_context(self.nearside(settings))
                            self.check_command(port, words, shown)
                    elif block.language == "python" and block.page == "leases.md":
                        for decode in (False, True):
                            self.check_lease_snippet(block.text, decode)
                        self.counts["snippets"] += 1
                except (Failure, redis.RedisError, subprocess.TimeoutExpired) as error:
                    yield f"{path}:{block.line}: {error}"


def main(binary, source):
    with tempfile.TemporaryDirectory(prefix="nearside-docs-") as scratch:
        with server(redis_command, Path(scratch)) as redis_port:
            examples = Examples(os.path.abspath(binary), scratch, redis_port)
            pages = [Path(source, "README.md"), *sorted(Path(source, "docs").glob("*.md"))]
            failures = [failure for page in pages for failure in examples.check_page(page)]
    print("checked", ", ".join(f"{count} {kind}" for kind, count in examples.counts.items()))
    failures += [f"too few examples: checked {examples.counts[kind]} {kind}, expected {fewest}"
                 for kind, fewest in FEWEST.items() if examples.counts[kind] < fewest]
    return "\n\n".join(failures) or 0


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))  # so that servers are stopped
    try:
        sys.exit(main(*sys.argv[1:]))
    except (Failure, OSError) as error:
        sys.exit(str(error))
