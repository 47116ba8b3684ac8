// Real clients, unmodified and on their default handshakes.
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

struct ClientStack {
  explicit ClientStack(Deployment::Kind kind)
      : redis(kind), topology(kind == Deployment::Kind::cluster ? "cluster" : "server") {}

  void run(const std::string& program, const std::string& script) const {
    output_of({program, NEARSIDE_SOURCE_DIR "/tests/clients/" + script, port, topology},
              {"NODE_PATH=" NEARSIDE_SOURCE_DIR "/build-node/node_modules"});
    CHECK(nearside.stat("upstream_errors") == 0);
  }

  Deployment redis;
  std::string topology;
  Nearside nearside{redis.url()};
  std::string port = std::to_string(nearside.address().port);
};

}  // namespace

TEST_CASE("redis-cli works, also with --pipe, --scan and --bigkeys") {
  ClientStack stack(ON_SERVER_AND_CLUSTER);
  const auto cli = [&](const std::string& arguments) {
    return output_of({"sh", "-c", "redis-cli -p " + stack.port + ' ' + arguments});
  };
  std::string commands = encode({"RPUSH", "list", "a", "b", "c"});
  for (int i = 0; i < 5000; ++i) commands += encode({"SET", "key:" + std::to_string(i), "v"});
  const TempDir directory;
  CHECK_THAT(cli("--pipe < " + directory.write("commands", commands)),
             Contains("errors: 0, replies: 5001"));
  CHECK(stack.redis.keys() == 5001);
  CHECK(cli("GET key:7") == "v\n");
  CHECK(cli("-3 --no-raw ZSCORE none x") == "(nil)\n");
  CHECK(cli("--scan --pattern 'key:*' | sort -u | wc -l") == "5000\n");
  CHECK_THAT(cli("--bigkeys"), Contains("Sampled 5001 keys") && Contains("has 3 items"));
}

TEST_CASE("client libraries work, and get hits") {
  const auto [program, script] =
      GENERATE(table<std::string, std::string>({{"/usr/bin/python3", "with_redis_py.py"},
                                                {"/usr/bin/python3", "with_django.py"},
                                                {"node", "with_ioredis.js"},
                                                {"node", "with_node_redis.js"}}));
  const ClientStack stack(ON_SERVER_AND_CLUSTER);
  INFO(script << " on a " << stack.topology);
  stack.run(program, script);
  CHECK(stack.nearside.stat("hits") > 0);
}

TEST_CASE("BullMQ's workers do each job once") {
  const ClientStack stack(ON_SERVER_AND_CLUSTER);
  stack.run("node", "with_bullmq.js");
}

}  // namespace nearside::test
