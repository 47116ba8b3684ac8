// Software that knows nothing of a Cluster, or takes Nearside for one, runs unmodified over it.
#include "support/topologies.hpp"

namespace nearside::test {
namespace {

struct Frameworks {
  Strings command(const std::string& program, const std::string& script) const {
    return {program, NEARSIDE_SOURCE_DIR "/tests/clients/" + script,
            std::to_string(nearside.address().port)};
  }

  Cluster cluster;
  Nearside nearside{cluster[0].url(), {"upstream.cross_slot=split"}};
};

}  // namespace

TEST_CASE_METHOD(Frameworks,
                 "job queues run each job once over a Cluster, while their slot moves") {
  const auto [program, script, queue] = GENERATE(table<std::string, std::string, std::string>({
      {"/usr/bin/python3", "with_celery.py", "celery"},
      {"/usr/bin/python3", "with_rq.py", "{rq}"},
      {"ruby", "with_sidekiq.rb", "queue:high"},
  }));
  Process process(command(program, script));
  Conn client = nearside.connect();
  REQUIRE(eventually([&] { return process.has_exited() || client.number("LLEN runs") > 0; }));
  const std::size_t owner = cluster.owner_of(queue);
  cluster.move_slot(queue, owner, (owner + 1) % 3);

  const int exit_code = process.wait();
  INFO(script << '\n' << process.output());
  CHECK(exit_code == 0);
  CHECK(client("LLEN runs") == integer(50));
}

TEST_CASE_METHOD(Frameworks,
                 "transactions, cluster modes and client-side caches work over a Cluster") {
  const auto [program, script] = GENERATE(table<std::string, std::string>({
      {"php", "with_phpredis.php"},
      {"/usr/bin/python3", "with_redis_py_cluster.py"},
      {"node", "with_node_redis_cache.js"},
  }));
  output_of(command(program, script),
            {"NODE_PATH=" NEARSIDE_SOURCE_DIR "/build-node/node_modules"});
  CHECK(nearside.stat("upstream_errors") == 0);
}

}  // namespace nearside::test
