#include "support/topologies.hpp"

#include <fmt/format.h>

#include "nearside/resp/reader.hpp"
#include "nearside/upstream/slot.hpp"

namespace nearside::test {
namespace {

const Strings quick_replication{"--repl-diskless-sync-delay", "0", "--repl-ping-replica-period",
                                "1"};

void await_sync(Redis& replica) {
  REQUIRE(eventually(
      [&] { return count_of(replica.direct().text("INFO"), "master_link_status:up") == 1; }));
}

}  // namespace

// In real time, no node is ever taken for dead: a busy machine could make it seem so.
Cluster::Cluster(bool with_replicas, Strings options) : options_(std::move(options)) {
  options_.insert(
      options_.begin(),
      {"--cluster-enabled", "yes", "--cluster-node-timeout", is_simulated() ? "1500" : "60000",
       "--cluster-require-full-coverage", "no", "--cluster-replica-validity-factor", "0",
       "--cluster-allow-replica-migration", "no", "--hz", "50"});
  options_.insert(options_.end(), quick_replication.begin(), quick_replication.end());
  for (std::size_t i = 0; i < (with_replicas ? 6U : 3U); ++i) {
    start_node();
    nodes_[i](fmt::format("CLUSTER SET-CONFIG-EPOCH {}", i + 1));
    if (i < 3)
      nodes_[i](fmt::format("CLUSTER ADDSLOTSRANGE {} {}", i * 16384 / 3, (i + 1) * 16384 / 3 - 1));
    meet(i);
  }
  for (std::size_t i = 3; i < size(); ++i) {
    REQUIRE(eventually([&] { return nodes_[i]("CLUSTER REPLICATE " + id(i - 3)) == ok; }));
  }
  for (std::size_t i = 3; i < size(); ++i) {
    await_sync(nodes_[i]);
    // A node lists a replica only once that has received something.
    const auto lists_it = [&](Redis& node) { return count_of(node("CLUSTER SLOTS"), id(i)) == 1; };
    REQUIRE(eventually([&] { return std::ranges::all_of(nodes_, lists_it); }));
  }
  await_agreement();
}

std::size_t Cluster::add_node() {
  start_node();
  meet(size() - 1);
  await_agreement();
  return size() - 1;
}

void Cluster::start_node() {
  nodes_.emplace_back([this](int /*port*/) {
    Strings options = options_;
    options.insert(options.end(), {"--cluster-port", std::to_string(free_port())});
    return options;
  });
}

void Cluster::meet(std::size_t index) {
  for (std::size_t i = 0; i < index; ++i) {
    const std::string bus =
        std::string(resp::text_of(resp::elements_of(nodes_[i]("CONFIG GET cluster-port")).at(1)));
    nodes_[index](fmt::format("CLUSTER MEET 127.0.0.1 {} {}", nodes_[i].port(), bus));
  }
}

void Cluster::await_agreement() {
  const auto is_settled = [&](Redis& node) {
    const std::string info = node.direct().text("CLUSTER INFO");
    return count_of(info, "cluster_state:ok") == 1 && field(info, "cluster_slots_ok") == 16384 &&
           field(info, "cluster_known_nodes") == std::ssize(nodes_) &&
           count_of(node("CLUSTER NODES"), "handshake") == 0;
  };
  REQUIRE(eventually([&] { return std::ranges::all_of(nodes_, is_settled); }));
}

std::size_t Cluster::owner_of(const std::string& key, std::size_t asked) {
  const auto redirect = upstream::parse_redirect(nodes_[asked].direct().call({"TYPE", key}));
  if (!redirect) return asked;
  return static_cast<std::size_t>(
      std::ranges::find(nodes_, int{redirect->address.port}, &Redis::port) - nodes_.begin());
}

long long Cluster::calls(const std::string& command) {
  long long total = 0;
  for (Redis& node : nodes_) total += node.calls(command);
  return total;
}

void Cluster::begin_move(const std::string& key, std::size_t from, std::size_t to) {
  const upstream::Slot slot = upstream::slot_of(key);
  REQUIRE(nodes_[to](fmt::format("CLUSTER SETSLOT {} IMPORTING {}", slot, id(from))) == ok);
  REQUIRE(nodes_[from](fmt::format("CLUSTER SETSLOT {} MIGRATING {}", slot, id(to))) == ok);
}

void Cluster::move_key(const std::string& key, std::size_t from, std::size_t to) {
  REQUIRE_THAT(nodes_[from].direct().call(
                   {"MIGRATE", "127.0.0.1", std::to_string(nodes_[to].port()), key, "0", "9000"}),
               StartsWith("+"));
}

void Cluster::finish_move(const std::string& key, std::size_t from, std::size_t to) {
  const upstream::Slot slot = upstream::slot_of(key);
  const std::string keys = nodes_[from](fmt::format("CLUSTER GETKEYSINSLOT {} 1000", slot));
  for (const std::string_view left : resp::elements_of(keys))
    move_key(std::string(resp::text_of(left)), from, to);
  for (const std::size_t node : {to, from}) {
    REQUIRE(nodes_[node](fmt::format("CLUSTER SETSLOT {} NODE {}", slot, id(to))) == ok);
  }
}

void Cluster::move_slot(const std::string& key, std::size_t from, std::size_t to) {
  begin_move(key, from, to);
  finish_move(key, from, to);
}

SentinelSet::SentinelSet(const std::string& sentinel_password)
    : primary(quick_replication), replica(quick_replication) {
  replica(fmt::format("REPLICAOF 127.0.0.1 {}", primary.port()));
  await_sync(replica);
  for (int i = 0; i < 3; ++i) {
    std::string settings = fmt::format(
        "sentinel monitor main 127.0.0.1 {} 2\nsentinel down-after-milliseconds main {}\n"
        "sentinel failover-timeout main {}\n",
        primary.port(), is_simulated() ? 1000 : 60'000, is_simulated() ? 3000 : 60'000);
    if (!sentinel_password.empty()) settings += "requirepass " + sentinel_password + '\n';
    sentinels.emplace_back(Redis::Sentinel{directory.write(fmt::format("{}.conf", i), settings)});
    if (!sentinel_password.empty()) sentinels.back()("AUTH " + sentinel_password);
  }
  REQUIRE(eventually([&] {
    return std::ranges::all_of(sentinels, [](Redis& sentinel) {
      return count_of(sentinel.direct().text("INFO"), "slaves=1,sentinels=3") == 1 &&
             count_of(sentinel("SENTINEL REPLICAS main"), bulk("ok")) == 1;
    });
  }));
}

std::string SentinelSet::url() const {
  return fmt::format("redis+sentinel://127.0.0.1:{},127.0.0.1:{},127.0.0.1:{}/main",
                     sentinels[0].port(), sentinels[1].port(), sentinels[2].port());
}

int SentinelSet::primary_port() {
  return std::stoi(std::string(resp::text_of(
      resp::elements_of(sentinels[0]("SENTINEL GET-MASTER-ADDR-BY-NAME main")).at(1))));
}

Deployment::Deployment(Kind kind) {
  if (kind == Kind::standalone) redis_.emplace();
  if (kind == Kind::sentinel) sentinels_.emplace();
  if (kind == Kind::cluster) cluster_.emplace();
}

std::string Deployment::url() {
  return sentinels_ ? sentinels_->url() : primaries()[0]->url();
}

std::vector<Redis*> Deployment::primaries() {
  if (cluster_) return {&(*cluster_)[0], &(*cluster_)[1], &(*cluster_)[2]};
  return {redis_ ? &*redis_ : &sentinels_->primary};
}

std::string Deployment::operator()(const std::string& line) {
  return (*primaries()[cluster_ ? cluster_->owner_of(words(line)[1]) : 0])(line);
}

long long Deployment::keys() {
  long long count = 0;
  for (Redis* primary : primaries()) count += primary->direct().number("DBSIZE");
  return count;
}

}  // namespace nearside::test
