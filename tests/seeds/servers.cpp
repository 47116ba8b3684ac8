#include "seeds/servers.hpp"

#include <fmt/format.h>

#include "nearside/resp/reader.hpp"

namespace nearside::seeds {

using namespace std::chrono_literals;

void await(std::string_view what, const std::function<bool()>& condition) {
  for (const Time began = sim::now(); !condition();
       sim::sleep_for(5ms + (sim::now() - began) / 8)) {
    if (sim::now() > began + 2min)
      throw std::runtime_error(fmt::format("waited in vain for {}", what));
  }
}

Node::Node(const Plan& plan, std::size_t index, bool is_sentinel)
    : plan_(plan),
      index_(index),
      is_sentinel_(is_sentinel),
      address_{"127.0.0.1", sim::world().network().free_port()} {
  std::string users = "user default on nopass ~* &* +@all\n";
  for (const std::string_view guest : guests)
    users += fmt::format("user {} on >0 ~hot:* +@all\n", guest);
  write_file("users.acl", users);
}

std::string Node::id() const {
  return fmt::format("{:040}", index_ + 1);
}

void Node::start(const Strings& more_options) {
  Strings command{"redis-server"};
  const auto add = [&](const Strings& words) {
    command.insert(command.end(), words.begin(), words.end());
  };
  if (is_sentinel_) add({files_.path("sentinel.conf"), "--sentinel"});
  add({"--port", port(), "--bind", "127.0.0.1", "--dir", files_.path(), "--maxclients", "1000"});
  if (!is_sentinel_) {
    add({"--save", "", "--aclfile", "users.acl", "--enable-debug-command", "yes",
         "--busy-reply-threshold", "50", "--loading-process-events-interval-bytes", "1024",
         "--repl-ping-replica-period", "1", "--rdbcompression", "no"});
    if (plan_.has(Feature::output_limit)) add({"--client-output-buffer-limit", "normal 6mb 0 0"});
  }
  if (plan_.is_cluster()) {
    add({"--cluster-enabled", "yes", "--cluster-node-timeout", "3000",
         "--cluster-require-full-coverage", "no", "--cluster-replica-validity-factor", "0",
         "--cluster-allow-replica-migration", "no"});
  }
  add(more_options);
  server_.reset();
  has_won_election = false;
  server_ = std::make_unique<sim::Server>(
      fmt::format("{} {}.{}", is_sentinel_ ? "sentinel" : "redis", index_, starts_++), command);
  if (is_sentinel_) return;
  await("a server to start", [&] {
    if (server_->has_exited()) throw std::runtime_error("redis-server: " + server_->output());
    return (*this)({"DEBUG", "SET-ACTIVE-EXPIRE", plan_.has(Feature::reaping) ? "1" : "0"}) == ok;
  });
}

// A sentinel closes all connections to a node whose role it changes.
std::string Node::operator()(const Strings& command) {
  if (admin_.is_open()) admin_.read(sim::now());
  if (!admin_.is_open()) admin_ = Peer("admin", address_);
  return admin_.call(command);
}

Servers::Servers(const Plan& plan) : plan_(plan) {
  shards_.resize(plan.is_cluster() ? 3 : 1);
  for (Shard& shard : shards_) shard.primary = &nodes_.emplace_back(plan, nodes_.size(), false);
  for (Shard& shard : shards_) {
    if (plan.has_replicas) shard.replica = &nodes_.emplace_back(plan, nodes_.size(), false);
  }
  if (plan.is_cluster()) describe_cluster();
  for (Node& node : nodes_) node.start();
  if (plan.has_replicas && !plan.is_cluster()) {
    nodes_[1]({"REPLICAOF", "127.0.0.1", nodes_[0].port()});
    await("the replica", [&] { return nodes_[0].reports("state=online"); });
  }
  if (plan.topology == Topology::sentinel) start_sentinels();
  lead_to(nodes_[0]);
  await_calm();
}

// With these files the nodes need not meet first.
void Servers::describe_cluster() {
  for (Node& own : nodes_) {
    std::string text;
    for (std::size_t i = 0; i < nodes_.size(); ++i) {
      const Node& node = nodes_[i];
      const std::string shard =
          has_text(sim::server_version(), "v=7.0.") ? "" : ",,shard-id=" + nodes_[i % 3].id();
      text += fmt::format("{} 127.0.0.1:{}@{}{} {}", node.id(), node.port(),
                          node.address().port + 10'000, shard, &node == &own ? "myself," : "");
      text += i < 3 ? fmt::format("master - 0 0 {} connected {}-{}\n", i + 1, (i * 16384 + 2) / 3,
                                  ((i + 1) * 16384 + 2) / 3 - 1)
                    : fmt::format("slave {} 0 0 {} connected\n", nodes_[i - 3].id(), i - 2);
    }
    own.write_file("nodes.conf", text + "vars currentEpoch 3 lastVoteEpoch 0\n");
  }
}

void Servers::start_sentinels() {
  for (std::size_t i = 0; i < 3; ++i) {
    Node& sentinel = sentinels_.emplace_back(plan_, i, true);
    sentinel.write_file("sentinel.conf", fmt::format("sentinel monitor main 127.0.0.1 {} 2\n"
                                                     "sentinel down-after-milliseconds main 2500\n"
                                                     "sentinel failover-timeout main 4000\n",
                                                     nodes_[0].port()));
    sentinel.start();
  }
}

std::string Servers::url() const {
  if (plan_.topology == Topology::one_server) return "redis://" + balancer_.to_string();
  const std::deque<Node>& seeds = plan_.is_cluster() ? nodes_ : sentinels_;
  const std::string list = fmt::format("127.0.0.1:{},127.0.0.1:{},127.0.0.1:{}", seeds[0].port(),
                                       seeds[1].port(), seeds[2].port());
  return plan_.is_cluster() ? "redis://" + list : "redis+sentinel://" + list + "/main";
}

std::size_t Servers::shard_of(upstream::Slot slot) const {
  const auto moved = moved_.find(slot);
  if (moved != moved_.end()) return moved->second;
  return static_cast<std::size_t>(slot) * shards_.size() / upstream::slot_count;
}

void Servers::lead_to(const Node& node) const {
  sim::world().network().aliases[balancer_] = node.address();
}

bool Servers::is_calm(Shard& shard) {
  if (shard.replica == nullptr) return (*shard.primary)({"PING"}) == "+PONG\r\n";
  if (shard.primary->reports("role:slave")) std::swap(shard.primary, shard.replica);
  return shard.primary->reports("state=online") && shard.primary->reports("role:master") &&
         shard.replica->reports("master_link_status:up");
}

void Servers::await_calm() {
  const auto epoch_of = [](Node& node) {
    const std::string info = node({"CLUSTER", "INFO"});
    return info.substr(info.find("cluster_current_epoch"), 26);
  };
  const auto sees_all_well = [&](Node& node) {
    const std::string list = node({"CLUSTER", "NODES"});
    const auto lists_as = [&](const Node* listed, std::string_view role) {
      if (listed == nullptr) return true;
      const std::size_t line = list.find(listed->address().to_string());
      return has_text(list.substr(line, list.find('\n', line) - line), role);
    };
    const auto knows_roles = [&](const Shard& shard) {
      return lists_as(shard.primary, "master") && lists_as(shard.replica, "slave");
    };
    return list.starts_with('$') && !has_text(list, "fail") &&
           std::ranges::all_of(shards_, knows_roles) &&
           has_text(node({"CLUSTER", "INFO"}), "cluster_state:ok") &&
           epoch_of(node) == epoch_of(nodes_[0]);
  };
  const auto names_primary = [this](Node& sentinel) {
    const std::string replicas = sentinel({"SENTINEL", "REPLICAS", "main"});
    const std::string primary = sentinel({"SENTINEL", "MASTER", "main"});
    // While a PING lacks a good answer, short faults in a row would add up to a failover.
    return has_text(primary, bulk("last-ping-sent") + bulk("0")) &&
           has_text(sentinel({"INFO", "sentinel"}),
                    fmt::format("status=ok,address={},slaves=1,sentinels=3",
                                shards_[0].primary->address().to_string())) &&
           has_text(replicas, bulk("ok")) && !has_text(replicas, "s_down") &&
           !has_text(primary, "failover_in_progress");
  };
  await("the servers to agree", [&] {
    if (!std::ranges::all_of(nodes_, &Node::is_running))
      throw std::runtime_error("a server has crashed");
    return std::ranges::all_of(shards_, std::bind_front(&Servers::is_calm, this)) &&
           (!plan_.is_cluster() || std::ranges::all_of(nodes_, sees_all_well)) &&
           std::ranges::all_of(sentinels_, names_primary);
  });
}

}  // namespace nearside::seeds
