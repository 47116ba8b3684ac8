#include "support/regions.hpp"

namespace nearside::test {

Region::Region(const std::string& name, const std::string& broker, Strings more)
    : settings(std::move(more)) {
  settings.insert(settings.end(), {"regions.name=" + name, "regions.broker=" + broker,
                                   rule("del_invalidates: true")});
  start_sidecar();
}

void Region::start_sidecar() {
  sidecars.emplace_back(redis.url(), settings);
}

void Region::await_broker() const {
  REQUIRE(eventually([this] { return stat("region_connected") == std::ssize(sidecars); }));
}

long long Region::stat(const std::string& name) const {
  long long sum = 0;
  for (const Nearside& sidecar : sidecars) sum += sidecar.stat(name);
  return sum;
}

bool Region::loses(const std::string& key) {
  return eventually([&] { return redis("EXISTS " + key) == integer(0); });
}

void check_carries_invalidations(const BrokerControls& broker, Appliers who) {
  Region eu("eu", broker.url);
  Region us("us", broker.url);
  us.start_sidecar();
  Region asia("asia", broker.url);
  for (Region* region : {&eu, &us, &asia}) {
    region->await_broker();
    region->sidecars.front().connect().pipeline(
        {"MSET k v p*1 v p1 v glob1 v deleted v fed v", "CACHE.SET tagged v TAG t",
         "CACHE.SET child v DEPENDS k", "SELECT 2", "SET second v"});
  }
  Conn reader = us.sidecars.back().connect();
  warm(reader, "GET tagged");

  CHECK(eu.sidecars.front().connect().pipeline(
            {"CACHE.INVALIDATE KEY k", "CACHE.INVALIDATE TAG t", "CACHE.INVALIDATE PREFIX p*",
             "CACHE.INVALIDATE PATTERN g*1", "DEL deleted", "SELECT 2", "DEL second"}) ==
        Strings{integer(2), integer(1), integer(1), integer(1), integer(1), ok, integer(1)});
  broker.publish("not JSON");
  broker.publish(R"({"v": 1, "kind": "key", "args": ["p1"], "db": 99})");
  broker.publish(R"({"v": 1, "kind": "key", "args": ["fed"]})");

  for (Region* region : {&eu, &us, &asia}) {
    const long long appliers = who == Appliers::every_sidecar ? std::ssize(region->sidecars) : 1;
    const bool may_repeat =
        who == Appliers::one_sidecar_but_again_after_a_rebalance && region->sidecars.size() > 1;
    const auto has_counted = [&](const std::string& name, long long messages) {
      const long long count = region->stat(name);
      return may_repeat ? count >= messages : count == appliers * messages;
    };
    CHECK(eventually([&] {
      return has_counted("region_applied", region == &eu ? 1 : 7) &&
             has_counted("region_malformed", 1) && has_counted("region_skipped", 1);
    }));
    // Repeats can fill the counts before the last message is applied.
    const auto holds = [&](const std::function<bool()>& condition) {
      return may_repeat ? eventually(condition) : condition();
    };
    CHECK(holds([&] { return region->redis("KEYS [^n]*") == array({bulk("p1")}); }));
    // A member of the tag index that the pruner has just looked at is left for its next look.
    CHECK(eventually([&] { return region->redis("DBSIZE") == integer(1); }));
    CHECK(
        holds([&] { return count_of(region->redis.direct().text("INFO keyspace"), "db2") == 0; }));
    CHECK(region->stat("region_sent") == (region == &eu ? 6 : 0));
  }
  CHECK(eventually([&] { return reader("GET tagged") == nil; }));
}

void check_outage(const BrokerControls& broker) {
  Region eu("eu", broker.url, {"regions.timeout=500ms"});
  Region us("us", broker.url);
  Conn client = eu.sidecars.front().connect();
  for (Region* region : {&eu, &us}) {
    region->await_broker();
    region->redis("MSET a v b v c v");
  }

  broker.stop();
  CHECK(client("CACHE.CONFIG RELOAD") == ok);
  CHECK_THAT(
      client("CACHE.INVALIDATE KEY a"),
      StartsWith("-ERR nearside: deleted 1 keys here, but the invalidation was not passed on"));
  CHECK_THAT(client("DEL b"), Contains("not passed on"));
  CHECK_THAT(client.pipeline({"MULTI", "INCR n", "DEL c", "EXEC"}).back(),
             StartsWith("*2\r\n:1\r\n-ERR nearside: deleted the keys here, but"));
  CHECK(eu.redis("EXISTS a b c") == integer(0));
  CHECK(eu.stat("region_unsent") == 3);
  CHECK(eventually([&] { return eu.stat("region_connected") + us.stat("region_connected") == 0; }));
  CHECK_THAT(client("CACHE.HEALTH"), Contains("broker:down"));

  broker.start();
  us.await_broker();
  CHECK(eventually([&] { return client("CACHE.INVALIDATE KEY a") == integer(0); }));
  CHECK(us.loses("a"));
}

// The last message is taken by a sidecar that cannot apply it, and that then ends.
void check_catches_up(const BrokerControls& broker) {
  Region eu("eu", broker.url);
  Region us("us", broker.url);
  Conn client = eu.sidecars.front().connect();
  us.redis("MSET a v b v c v");
  CHECK(eventually([&] { return client("DEL a") == integer(0); }));
  CHECK(us.loses("a"));

  us.sidecars.clear();
  CHECK(client("DEL b") == integer(0));
  us.start_sidecar();
  CHECK(us.loses("b"));

  us.redis("CONFIG SET min-replicas-to-write 1");
  CHECK(client("DEL c") == integer(0));
  CHECK(eventually([&] { return count_of(us.sidecars.front().log(), "will try again") > 0; }));
  us.sidecars.clear();
  us.redis("CONFIG SET min-replicas-to-write 0");
  us.start_sidecar();
  CHECK(us.loses("c"));
}

std::string try_broker(const std::string& url, const Strings& settings) {
  const Region region("eu", url, settings);
  const std::string reply = region.sidecars.front().connect()("CACHE.INVALIDATE KEY k");
  if (reply == integer(0)) region.await_broker();
  CHECK(count_of(reply + region.sidecars.front().log(), "s3cret") == 0);
  return reply;
}

}  // namespace nearside::test
