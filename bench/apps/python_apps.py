"""Applications on redis-py and Django. Each sets itself up, and gives what one request does."""

import importlib
import sys
from collections.abc import Callable

redis = importlib.import_module("redis")  # Debian's packages come without types
Request = Callable[[int], object]


def pipeline(port: int) -> Request:
    """Five reads in redis-py's default pipeline, which is a transaction."""
    client = redis.Redis(port=port)
    client.mset({f"item:{number}": "v" * 200 for number in range(100)})

    def request(number: int) -> object:
        reads = client.pipeline()
        for offset in range(5):
            reads.get(f"item:{(number + offset) % 100}")
        return reads.execute()
    return request


def django_cache(port: int) -> Request:
    """Three fragments from the cache. One request in a hundred deletes one."""
    importlib.import_module("django.conf").settings.configure(CACHES={"default": {
        "BACKEND": "django_redis.cache.RedisCache", "LOCATION": f"redis://127.0.0.1:{port}"}})
    cache = importlib.import_module("django.core.cache").caches["default"]

    def request(number: int) -> object:
        if number % 100 == 0:
            cache.delete(f"page:{number // 100 % 50}")
        names = ("menu", f"user:{number % 20}", f"page:{number % 50}")
        return [cache.get_or_set(name, "v" * 1000, 300) for name in names]
    return request


def rate_limiter(port: int) -> Request:
    """A script counts the request, and three reads follow."""
    client = redis.Redis(port=port)
    client.mset({f"item:{number}": "v" * 200 for number in range(100)})
    count = client.register_script("local n = redis.call('INCR', KEYS[1]) "
                                   "if n == 1 then redis.call('EXPIRE', KEYS[1], 60) end return n")

    def request(number: int) -> object:
        count(keys=[f"limit:{number % 20}"])
        return [client.get(f"item:{(number + offset) % 100}") for offset in range(3)]
    return request


def hashes(port: int) -> Request:
    """A whole hash, and one field of another."""
    client = redis.Redis(port=port)
    for number in range(100):
        client.hset(f"user:{number}", mapping={f"field{field}": "v" * 20 for field in range(10)})
    return lambda number: (client.hgetall(f"user:{number % 100}"),
                           client.hget(f"user:{(number + 1) % 100}", "field3"))


def main() -> None:
    name, port, requests = sys.argv[1:]
    apps = {app.__name__: app for app in (pipeline, django_cache, rate_limiter, hashes)}
    request = apps[name](int(port))
    for state in ("warm", "done"):
        for number in range(int(requests)):
            request(number)
        print(state, flush=True)
        sys.stdin.readline()


if __name__ == "__main__":
    main()
