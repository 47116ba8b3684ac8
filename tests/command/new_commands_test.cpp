// Commands of the newest servers, and those that Nearside has never heard of. A renamed command
// stands for one of those.
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "support/look_alike.hpp"
#include "support/relay.hpp"
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

Strings renaming(const std::string& names) {
  Strings options;
  for (const std::string& name : words(names))
    options.insert(options.end(), {"--rename-command", name, "NEW" + name});
  return options;
}

// Redis 8.10's HIMPORT, with one fieldset. Each connection is served by a thread of its own.
std::string act_out_import(Strings& command, Strings& fields) {
  if (starts_with_words(command, "himport prepare")) {
    fields.assign(command.begin() + 3, command.end());
    return ok;
  }
  if (!starts_with_words(command, "himport set")) return "";
  if (fields.size() + 4 != command.size()) return "-ERR no such fieldset\r\n";
  Strings write{"HMSET", command[2]};
  for (std::size_t i = 0; i < fields.size(); ++i)
    write.insert(write.end(), {fields[i], command[i + 4]});
  command = write;
  return "";
}

}  // namespace

TEST_CASE("a command without a row goes to the nodes that Redis names for it", "[simulated]") {
  Cluster cluster(false, renaming("DBSIZE KEYS FLUSHALL ZUNION OBJECT SLOWLOG"));
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  for (const std::string& key : shard_keys) client(fmt::format("ZADD {} 1 m", key));
  for (const std::string& key : shard_keys) {
    CHECK(client("NEWZUNION 1 " + key) == array({bulk("m")}));
    CHECK(client("NEWOBJECT ENCODING " + key) == bulk("listpack"));
  }
  CHECK(nearside.stat("redirects") == 0);
  CHECK(client("NEWDBSIZE") == integer(3));
  CHECK(resp::elements_of(client("NEWKEYS *")).size() == 3);
  warm(client, "ZCARD a");
  CHECK(client("NEWFLUSHALL") == ok);
  CHECK(client("ZCARD a") == integer(0));
}

TEST_CASE("a command without a row has a timeout, unless it blocks", "[simulated]") {
  Redis redis(renaming("INCR BLPOP"));
  const Nearside nearside(redis.url(), {"upstream.timeout=300ms", "upstream.patience=300ms"});
  Conn client = nearside.connect();
  Conn worker = nearside.connect();
  CHECK(client("NEWINCR n") == integer(1));
  worker.send({"NEWBLPOP q 0"});
  REQUIRE(eventually([&] { return redis.info("blocked_clients") == 1; }));
  redis.process().freeze();
  CHECK_THAT(client("NEWINCR n"), StartsWith("-ERR nearside") && Contains("no reply in"));
  redis.process().thaw();
  redis("RPUSH q job");
  CHECK(worker.read() == array({bulk("q"), bulk("job")}));
}

TEST_CASE("a write that may take a job is a hand-off for every lane", "[simulated]") {
  const std::string name = GENERATE("LMOVEM", "TAKE");
  Redis redis({"--rename-command", "LMOVE", name});
  Relay relay(redis.port());
  const Nearside nearside(relay.url(), {"cache.max_staleness=1m"});
  Conn client = nearside.connect();
  redis("SET data old");
  const std::string take = name + " jobs taken LEFT LEFT";
  client(take);
  warm(client, "GET data");

  relay.hold_lanes();
  redis.connect().pipeline({"SET data new", "RPUSH jobs job"});
  CHECK(client(take) == bulk("job"));
  const long long waits = nearside.stat("barrier_waits");
  client.send({"GET data"});
  REQUIRE(eventually([&] { return client.has_input() || nearside.stat("barrier_waits") > waits; }));
  relay.release();
  CHECK(client.read() == bulk("new"));
}

TEST_CASE("state that a command leaves on its connection stays with its client", "[simulated]") {
  Redis redis;
  const std::string name = GENERATE("HIMPORT", "XIMPORT");
  const LookAlike server(redis.port(), {[fields = Strings()](Strings& command) mutable {
                           if (command[0] == "XIMPORT") command[0] = "HIMPORT";
                           return act_out_import(command, fields);
                         }});
  const Nearside nearside(server.url());
  Conn first = nearside.connect();
  Conn second = nearside.connect();
  CHECK(first(name + " PREPARE u name email") == ok);
  CHECK(second(name + " PREPARE u email name") == ok);
  CHECK(first(name + " SET user:1 u Ada ada@example.com") == ok);
  CHECK(warm(first, "HGET user:1 name") == bulk("Ada"));
  CHECK(first.pipeline({"SELECT 1", name + " SET user:2 u Bob bob@example.com", "HGET user:2 name"})
            .back() == bulk("Bob"));
  first("RESET");
  CHECK_THAT(first(name + " SET user:3 u a b"), StartsWith("-ERR no such fieldset"));
  CHECK_THAT(nearside.connect()(name + " SET user:3 u a b"), StartsWith("-ERR no such fieldset"));
}

TEST_CASE("a fieldset outlasts the connection that it was prepared on", "[simulated]") {
  Redis redis;
  const LookAlike server(redis.port(), {[fields = Strings()](Strings& command) mutable {
                           return act_out_import(command, fields);
                         }});
  const Nearside nearside(server.url(), {"upstream.pool.max=1"});
  Conn first = nearside.connect();
  Conn second = nearside.connect();
  CHECK(first("HIMPORT PREPARE u name email") == ok);
  CHECK(second("HIMPORT PREPARE u email name") == ok);
  CHECK(first("HIMPORT SET user:1 u Ada ada@example.com") == ok);
  CHECK(redis("HGET user:1 name") == bulk("Ada"));
}

TEST_CASE_METHOD(Stack, "Redis 8: INCREX costs what INCR does, and arrays and vectors are cached") {
  redis.connect().pipeline({"VADD v VALUES 2 1 2 e SETATTR {}", "ARSET a 0 x"});
  const Strings reads{"VGETATTR v e", "VSIM v ELE e WITHSCORES", "ARGET a 0"};
  for (const std::string& read : reads) CHECK(warm(client, read) == redis(read));
  for (int i = 1; i <= 20; ++i) {
    CHECK(client("INCREX n") == array({integer(i), integer(1)}));
    client(reads[0]);
  }
  CHECK(nearside.stat("pool_idle") == 0);
  CHECK(nearside.stat("barrier_waits") < 5);
  redis.connect().pipeline({"VADD v VALUES 2 2 1 f", "VSETATTR v e '{\"a\":1}'", "ARSET a 0 y"});
  client("CACHE.SYNC");
  for (const std::string& read : reads) CHECK(client(read) == redis(read));
}

TEST_CASE("Redis 8: a Cluster has one set of hot keys, and of subkey notifications") {
  Cluster cluster;
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  Conn subscriber = nearside.connect();
  REQUIRE(client("CONFIG SET notify-keyspace-events hSTIV") == ok);
  subscriber("SUBSCRIBE __subkeyevent@0__:hset");
  CHECK(client("HOTKEYS START METRICS 1 NET COUNT 2") == ok);
  std::string value;
  for (const std::string& key : shard_keys) {
    client.call({"HSET", key, "f", value += std::string(100, 'v')});
    CHECK_THAT(subscriber.read(), Contains("1:" + key));
  }
  CHECK(client("HOTKEYS STOP") == ok);
  const std::string reply = client("HOTKEYS GET");
  REQUIRE(resp::elements_of(reply).size() == 1);
  const std::string_view report = resp::elements_of(reply)[0];
  CHECK(resp::field_of(report, "selected-slots") == array({array({integer(0), integer(16383)})}));
  const auto hottest = resp::scalars_of(resp::field_of(report, "by-net-bytes"));
  REQUIRE(hottest.size() == 4);
  CHECK(Strings{std::string(hottest[0]), std::string(hottest[2])} ==
        Strings{shard_keys[2], shard_keys[1]});

  CHECK(client.pipeline({"HOTKEYS RESET", "HOTKEYS GET",
                         "HOTKEYS START METRICS 1 CPU SLOTS 2 16383 0"}) == Strings{ok, nil, ok});
  CHECK_THAT(client("HOTKEYS GET"),
             Contains(array({array({integer(0)}), array({integer(16383)})})));
}

TEST_CASE("Valkey 9: a Cluster has one command log, and can be scanned") {
  Cluster cluster(false, {"--commandlog-request-larger-than", "1000"});
  const Nearside nearside(cluster[0].url());
  Conn client = nearside.connect();
  for (const std::string& key : shard_keys) client.call({"SET", key, std::string(2000, 'v')});
  CHECK(client("COMMANDLOG LEN large-request") == integer(3));
  CHECK(resp::elements_of(client("COMMANDLOG GET 2 large-request")).size() == 2);
  CHECK(client.pipeline({"COMMANDLOG RESET large-request", "COMMANDLOG LEN large-request"}) ==
        Strings{ok, integer(0)});

  std::set<std::string> keys;
  std::string cursor = "0";
  do {
    const std::string reply = client.call({"CLUSTERSCAN", cursor, "COUNT", "10000"});
    const auto texts = resp::scalars_of(reply);
    REQUIRE_FALSE(resp::is_error(reply));
    cursor = texts.at(0);
    for (const std::string_view key : std::span(texts).subspan(1)) keys.emplace(key);
  } while (cursor != "0");
  CHECK(keys.size() == 3);
}

TEST_CASE_METHOD(Stack, "Valkey 9: CLIENT LIST and KILL find clients by every filter") {
  const auto named = [&](const Strings& lines) {
    Conn conn = nearside.connect();
    conn.pipeline(lines);
    return conn;
  };
  Conn first = named({"CLIENT SETNAME w", "CLIENT SETINFO lib-name lib", "SELECT 3"});
  Conn second = named({"CLIENT SETNAME w", "CLIENT CAPA redirect", "CLIENT NO-TOUCH on"});
  const std::string ids =
      fmt::format("{} {}", first.number("CLIENT ID"), second.number("CLIENT ID"));
  const std::vector<std::pair<std::string, std::size_t>> filters{
      {"NAME w", 2},          {"NAME w NOT-DB 3", 1}, {"LIB-NAME lib", 1},
      {"CAPA r", 1},          {"NAME w FLAGS T", 1},  {"NAME w IP 127.0.0.1", 2},
      {"NAME w IDLE 999", 0}, {"NOT-ID " + ids, 0},   {"ID " + ids + " DB 3", 1}};
  for (const auto& [filter, count] : filters) {
    CAPTURE(filter);
    CHECK(count_of(client("CLIENT LIST " + filter), " name=w ") == count);
  }
  CHECK_THAT(second("CLIENT INFO"), Contains(" capa=r "));
  const bool by_name = GENERATE(true, false);
  CHECK(client("CLIENT KILL " + (by_name ? "NAME w" : "ID " + ids)) == integer(2));
  CHECK(Strings{first.read(), second.read()} == Strings{closed, closed});
}

TEST_CASE_METHOD(Stack,
                 "Valkey 9: a replica redirects the clients that asked for it, and no others") {
  Conn plain = nearside.connect();
  Conn direct = redis.connect();
  for (Conn* each : {&client, &direct}) CHECK((*each)("CLIENT CAPA redirect") == ok);
  warm(client, "GET k");
  const Redis primary;
  redis(fmt::format("REPLICAOF 127.0.0.1 {}", primary.port()));
  for (const char* line : {"SET k v", "GET k", "READONLY", "GET k", "SET k v"})
    CHECK(client(line) == direct(line));
  CHECK_THAT(plain("SET k v NOSUCH"), StartsWith("-READONLY"));
  CHECK(plain("GET k") == nil);
}

}  // namespace nearside::test
