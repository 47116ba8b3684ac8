# An example. docs/settings.md lists every setting; `nearside --print-config` shows those in force.

listen: 127.0.0.1:6380          # point your Redis client here

upstream:
  url: redis://127.0.0.1:6379   # without a login here, clients send their own, as they do now
  timeout: 5s                   # a dead link is given up after this
  patience: 1m                  # a slow Redis is waited for this long

cache:
  mode: serve                   # start with observe: see docs/rollout.md
  verify: 0.001                 # one hit in a thousand is compared with Redis
  max_memory: 64MiB
  max_staleness: 1s             # no hit is older than this, even if the link to Redis dies silently

rules:                          # the longest prefix wins, and inherits from shorter ones
  - prefix: ""
    consistency: causal
    max_age: 5m
  - prefix: "user:"             # reads of users that do not exist never reach Redis
    bloom: {expected_keys: 1000000, false_positives: 0.01}
  - prefix: "flags:"            # loaded at start, and never pushed out by other keys
    warm: true
    max_memory: 4MiB
  - prefix: "balance:"          # every read sees every completed write, at one round trip each
    consistency: strict
  - prefix: "ratelimit:"        # written as often as read, so not worth caching
    cache: false
