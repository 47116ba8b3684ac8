# Nearside in front of a throwaway Redis Cluster of three primaries and three replicas.
#   docker compose -f deploy/compose.yaml up --build
# Then: redis-cli -p 6380, and http://localhost:9380
name: nearside

x-redis: &redis
  image: redis:7.0
  command: [redis-server, --cluster-enabled, "yes", --cluster-node-timeout, "3000", --save, ""]
  tmpfs: [/data]  # addresses change between runs, so a node must not remember its peers
  healthcheck:
    test: [CMD, redis-cli, ping]
    interval: 1s
    retries: 30

services:
  redis-1: *redis
  redis-2: *redis
  redis-3: *redis
  redis-4: *redis
  redis-5: *redis
  redis-6: *redis

  create-cluster:
    image: redis:7.0
    depends_on:
      redis-1: &healthy {condition: service_healthy}
      redis-2: *healthy
      redis-3: *healthy
      redis-4: *healthy
      redis-5: *healthy
      redis-6: *healthy
    command:
      - sh
      - -c
      - >
        redis-cli -h redis-1 cluster info | grep -q cluster_state:ok ||
        redis-cli --cluster create redis-1:6379 redis-2:6379 redis-3:6379 redis-4:6379 redis-5:6379
        redis-6:6379 --cluster-replicas 1 --cluster-yes

  nearside:
    build: ..
    depends_on:
      create-cluster: {condition: service_completed_successfully}
    environment:
      NEARSIDE_UPSTREAM_URL: redis://redis-1,redis-2,redis-3
      NEARSIDE_LISTEN: 0.0.0.0:6380
      NEARSIDE_ADMIN: 0.0.0.0:9380
      NEARSIDE_CACHE_VERIFY: "0.001"
    ports: ["127.0.0.1:6380:6380", "127.0.0.1:9380:9380"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    mem_limit: 128m
    stop_grace_period: 15s
