import sys

import django
from django.conf import settings
from django.core.cache import caches
from django.http import HttpResponse
from django.test import RequestFactory
from django.views.decorators.cache import cache_page

# set_many() is a transaction, so a Cluster needs the hash tag.
settings.configure(SECRET_KEY="test", ALLOWED_HOSTS=["testserver"], CACHES={"default": {
    "BACKEND": "django_redis.cache.RedisCache", "KEY_PREFIX": "{site}",
    "LOCATION": f"redis://127.0.0.1:{sys.argv[1]}"}})
django.setup()
cache = caches["default"]
renders = []


@cache_page(60)
def view(request):
    renders.append(request.path)
    return HttpResponse(f"render {len(renders)}")


def page():
    return view(RequestFactory().get("/page")).content


assert [page() for _ in range(5)] == [b"render 1"] * 5
cache.set_many({"user": {"name": "x"}, "visits": 1}, timeout=60)
assert cache.get_many(["user", "visits", "none"]) == {"user": {"name": "x"}, "visits": 1}
assert not cache.add("visits", 9)
assert cache.incr("visits") == 2 and cache.get("visits") == 2
assert 0 < cache.ttl("user") <= 60
assert cache.delete_pattern("us*") == 1 and cache.get("user") is None
cache.clear()
assert page() == b"render 2"
