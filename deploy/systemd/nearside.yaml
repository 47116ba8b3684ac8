# After a change: systemctl reload nearside. See nearside(1), and settings.md under
# /usr/share/doc/nearside/docs.

listen: 127.0.0.1:6380
admin: 127.0.0.1:9380

upstream:
  url: redis://127.0.0.1:6379

cache:
  max_memory: 64MiB
  verify: 0.001
