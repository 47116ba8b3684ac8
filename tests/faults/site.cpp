#include "faults/site.hpp"

#include <fmt/format.h>

#include "nearside/config/units.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/upstream/layout.hpp"
#include "support/keys.hpp"

namespace nearside::test {
namespace {

// A kill then loses nothing that was answered.
const Strings durable_options{"--appendonly", "yes", "--appendfsync", "no"};
const Strings guest_options{"--user", "guest", "on", ">pw", "~hot:*", "+@all"};

// How long a fault lasts: often past both max_staleness and upstream.timeout.
void let_it_last(std::mt19937& random) {
  std::this_thread::sleep_for(std::chrono::milliseconds(50 + random() % 750));
}

// A sentinel closes all connections to a node whose role it changes.
bool reports(Redis& node, const std::string& text) {
  if (node.direct().has_input()) node.direct() = node.connect();
  return count_of(node.direct().text("INFO replication"), text) > 0;
}

// Otherwise Redis would announce most expiries in time, and hide a fault of ours.
void stop_reaping(Redis& node) {
  REQUIRE(node("DEBUG SET-ACTIVE-EXPIRE 0") == ok);
}

// Now, and after a restart.
void set_for_good(Redis& node, const std::string& name, const std::string& value) {
  REQUIRE(node.direct().call({"CONFIG", "SET", name, value}) == ok);
  node.add_options({"--" + name, value});
}

}  // namespace

Site::Site(Deployment::Kind kind, const std::string& consistency, const Sabotage& sabotage,
           bool has_all_features)
    : consistency_(consistency), has_all_features_(has_all_features) {
  if (kind == Deployment::Kind::standalone) {
    alone_ = &lone_servers_.emplace_back(durable_options);
    nodes_ = {alone_};
  } else if (kind == Deployment::Kind::sentinel) {
    nodes_ = {&sentinels_.emplace().primary, &sentinels_->replica};
  } else {
    cluster_.emplace(true);
    for (std::size_t i = 0; i < cluster_->size(); ++i) nodes_.push_back(&(*cluster_)[i]);
  }
  for (Redis* node : nodes_) {
    const std::string port = std::to_string(wires_.emplace_back(node->port(), sabotage).port());
    set_for_good(*node, cluster_ ? "cluster-announce-port" : "replica-announce-port", port);
    REQUIRE((*node)("ACL SETUSER guest on >pw ~hot:* +@all") == ok);
    node->add_options(guest_options);
    stop_reaping(*node);
  }
  primary_port_ = wires_[0].port();
  if (sentinels_) put_sentinels_behind_wires();
  await_calm();
  set_patience(20'000);
  for (std::size_t i = 0; i < sidecars; ++i) start_sidecar(i);
  if (has_all_features)
    read_only_.emplace(url(), Strings{"upstream.read_only=true", "upstream.timeout=500ms"});
}

void Site::put_sentinels_behind_wires() {
  for (Redis& sentinel : sentinels_->sentinels) sentinel("SENTINEL REMOVE main");
  sentinels_->replica(fmt::format("REPLICAOF 127.0.0.1 {}", wires_[0].port()));
  REQUIRE(eventually(
      [&] { return reports(*nodes_[0], fmt::format("port={},state=online", wires_[1].port())); }));
  for (Redis& sentinel : sentinels_->sentinels) {
    sentinel(fmt::format("SENTINEL MONITOR main 127.0.0.1 {} 2", wires_[0].port()));
    sentinel("SENTINEL SET main failover-timeout 3000");
  }
}

// Its tables are small, so that they are full, and their memory is flat, early in a run.
std::string Site::url() const {
  return sentinels_ ? sentinels_->url() : "redis://" + some_primary().to_string();
}

void Site::start_sidecar(std::size_t index) {
  const std::string files = disks_.path(std::to_string(index));
  Strings settings{"cache.max_staleness=" + config::format_duration(staleness),
                   "upstream.timeout=500ms",
                   "upstream.patience=10s",
                   "cache.verify=0.05",
                   "cache.max_entries=200",
                   "cache.max_memory=4MiB",
                   "disk.max_size=256KiB",
                   "disk.directory=" + files};
  std::string rules = "{prefix: '', consistency: " + consistency_ +
                      "}, {prefix: 'rare:', bloom: true}, {prefix: 'strict:', consistency: strict}";
  if (has_all_features_) {
    settings.insert(settings.end(), {key_setting('a'), "write_behind.directory=" + files + "-log",
                                     "snapshot.file=" + files + "-snapshot"});
    if (cluster_) settings.emplace_back("upstream.cross_slot=split");
    rules +=
        ", {prefix: 'sealed:', compress: lz4, compress_above: 0, encrypt: true}, {prefix: "
        "'deferred:', durability: deferred}, "
        "{prefix: 'timed:', ttl: 1h, sliding_ttl: 1h}, {prefix: 'new:', fallback_prefix: 'old:'}, "
        "{prefix: 'linked:', del_invalidates: true}, {prefix: 'loaded-', ttl: 1h, loader: {url: '" +
        origin_.url() + "'}}";
  }
  settings.push_back("rules=[" + rules + ']');
  sidecars_[index] = std::make_unique<Nearside>(url(), settings);
  const std::scoped_lock lock(mutex_);
  doors_[index] = {processes_++, sidecars_[index]->address()};
}

long long Site::mismatches() const {
  long long all = mismatches_;
  for (const auto& sidecar : sidecars_) all += sidecar->stat("verify_mismatches");
  return all;
}

Site::Door Site::door(std::size_t sidecar) {
  const std::scoped_lock lock(mutex_);
  return doors_[sidecar];
}

std::vector<Fault> Site::possible_faults() const {
  std::vector faults{Fault::cut_link,     Fault::cut_link,       Fault::freeze_link,
                     Fault::freeze_link,  Fault::delay_link,     Fault::delay_link,
                     Fault::kill_sidecar, Fault::freeze_sidecar, Fault::kill_primary};
  if (cluster_) faults.insert(faults.end(), 3, Fault::move_slot);
  if (alone_ != nullptr)
    faults.insert(faults.end(), {Fault::demote, Fault::pause_writes, Fault::stall});
  return faults;
}

std::vector<Fault> Site::gentle_faults() {
  return {Fault::pause_writes,      Fault::stall,     Fault::change_password,
          Fault::pass_output_limit, Fault::be_greedy, Fault::pause_writes};
}

void Site::suffer_gently(Fault fault, std::mt19937& random) {
  const std::vector<std::size_t> all = primaries();
  const auto everywhere = [&](const std::string& line) {
    for (const std::size_t node : all) (*nodes_[node])(line);
  };
  Redis& one = *nodes_[all[random() % all.size()]];
  Conn greedy = sidecars_[random() % sidecars]->connect();
  if (fault == Fault::pause_writes) {
    one("CLIENT PAUSE 5000 WRITE");
    let_it_last(random);
    one("CLIENT UNPAUSE");
  } else if (fault == Fault::stall) {
    one(fmt::format("DEBUG SLEEP 0.{}", 3 + random() % 6));
  } else if (fault == Fault::change_password) {
    // A user's very first login on a sidecar must not overlap the change: see docs/connections.md.
    std::vector<Conn> guests;
    guests.reserve(sidecars);
    for (const auto& sidecar : sidecars_) guests.emplace_back(sidecar->connect())("AUTH guest pw");
    everywhere("ACL SETUSER guest <pw >other");
    let_it_last(random);
    everywhere("ACL SETUSER guest <other >pw");
  } else if (fault == Fault::pass_output_limit) {
    greedy.call({"SET", "huge", std::string(12 << 20, 'v')});
    everywhere("CONFIG SET client-output-buffer-limit \"normal 2mb 0 0\"");
    for (int i = 0; i < 3; ++i) greedy("GET huge");
    everywhere("CONFIG SET client-output-buffer-limit \"normal 0 0 0\"");
    greedy("DEL huge");
  } else {
    for (int i = 0; i < 3; ++i)
      greedy.pipeline(Strings(300, "EVAL \"for i = 1, 100000 do end\" 1 greedy"));
  }
}

// The old primary keeps its connections. Its writes are paused until then, so that none is lost.
void Site::demote() {
  Redis& old = *alone_;
  Strings options = durable_options;
  options.insert(options.end(), guest_options.begin(), guest_options.end());
  Redis& heir = lone_servers_.emplace_back(options);
  stop_reaping(heir);
  old("CONFIG SET repl-diskless-sync-delay 0");
  heir(fmt::format("REPLICAOF 127.0.0.1 {}", old.port()));
  REQUIRE(eventually([&] {
    return reports(heir, "master_link_status:up") && heir.info("aof_rewrite_in_progress") == 0;
  }));
  old("CLIENT PAUSE 30000 WRITE");
  REQUIRE(
      eventually([&] { return heir.info("slave_repl_offset") >= old.info("master_repl_offset"); }));
  heir("REPLICAOF NO ONE");
  old("CONFIG SET replica-serve-stale-data no");
  old(fmt::format("REPLICAOF 127.0.0.1 {}", free_port()));
  wires_[0].point_at(heir.port());
  old("CLIENT UNPAUSE");
  nodes_ = {alone_ = &heir};
  // Every sidecar must leave it of its own accord.
  REQUIRE(
      eventually([&] { return count_of(old.direct().text("CLIENT LIST"), "name=nearside") == 0; }));
  old.stop();
}

void Site::suffer(Fault fault, std::mt19937& random, const Strings& busy_keys, History& history) {
  if (fault == Fault::kill_sidecar) {
    const std::size_t victim = 1 + random() % (sidecars - 1);
    mismatches_ += sidecars_[victim]->stat("verify_mismatches");
    sidecars_[victim]->kill();
    start_sidecar(victim);
  } else if (fault == Fault::freeze_sidecar) {
    const Process& victim = sidecars_[random() % sidecars]->process();
    victim.freeze();
    let_it_last(random);
    victim.thaw();
  } else if (fault == Fault::kill_primary && alone_ != nullptr) {
    alone_->stop();
    let_it_last(random);
    alone_->start();
    stop_reaping(*alone_);
  } else if (fault == Fault::kill_primary) {
    const std::vector<std::size_t> all = primaries();
    history.failovers.push_back(fail_over(all[random() % all.size()]));
  } else if (fault == Fault::move_slot) {
    move_slot(busy_keys[random() % busy_keys.size()], random);
  } else if (fault == Fault::demote) {
    demote();
  } else if (fault >= Fault::pause_writes) {
    suffer_gently(fault, random);
  } else {
    disturb_link(fault, random);
  }
}

void Site::disturb_link(Fault fault, std::mt19937& random) {
  std::vector<std::shared_ptr<Wire>> links;
  const bool any_use = random() % 4 == 0;
  REQUIRE(eventually([&] {
    for (Wires& wires : wires_) {
      for (const auto use :
           {Wire::Use::tracking, any_use ? Wire::Use::sidecar : Wire::Use::tracking})
        std::ranges::copy(wires.in_use_for(use), std::back_inserter(links));
    }
    return !links.empty();
  }));
  Wire& link = *links[random() % links.size()];
  if (fault == Fault::cut_link) link.cut();
  if (fault == Fault::freeze_link) link.freeze(true);
  if (fault == Fault::delay_link) link.delay(std::chrono::milliseconds(2 + random() % 40));
  let_it_last(random);
  link.freeze(false);
  link.delay({});
}

// The replica is made to lag first, so that Redis does lose writes.
Failover Site::fail_over(std::size_t victim) {
  Redis& node = *nodes_[victim];
  Failover failover{read_clock(), {}, {}};
  failover.slots = cluster_ ? upstream::parse_settled_slots(node.direct().text("CLUSTER NODES"))
                            : ~failover.slots;
  const long long written = node.info("master_repl_offset");
  REQUIRE(eventually([&] {
    node("WAIT 1 100");
    const std::string info = node.direct().text("INFO replication");
    const std::size_t at = info.find(",offset=");
    return at != std::string::npos && std::stoll(info.substr(at + 8)) >= written;
  }));
  const auto links = wires_[victim].in_use_for(Wire::Use::replication);
  for (const auto& link : links) link->freeze(true);
  const long long frozen_at = node.info("master_repl_offset");
  eventually([&] { return node.info("master_repl_offset") > frozen_at + 2000; });
  const std::size_t count = primaries().size();
  set_patience(1500);
  node.stop();
  failover.killed = read_clock();
  for (const auto& link : links) link->cut();

  REQUIRE(eventually([&] { return primaries().size() == count; }));
  primary_port_ = wires_[primaries()[0]].port();
  if (sentinels_) node.add_options({"--replicaof", "127.0.0.1", std::to_string(primary_port_)});
  node.start();
  stop_reaping(node);
  await_calm();
  set_patience(20'000);
  return failover;
}

// Long except in a planned failover, so that a busy machine sets off no other.
void Site::set_patience(int ms) {
  for (std::size_t i = 0; cluster_ && i < nodes_.size(); ++i)
    (*nodes_[i])(fmt::format("CONFIG SET cluster-node-timeout {}", ms));
  for (std::size_t i = 0; sentinels_ && i < sentinels_->sentinels.size(); ++i)
    sentinels_->sentinels[i](fmt::format("SENTINEL SET main down-after-milliseconds {}", ms));
}

void Site::move_slot(const std::string& key, std::mt19937& random) {
  const std::size_t from = owner_of(key);
  std::vector<std::size_t> others = primaries();
  std::erase(others, from);
  const std::size_t to = others[random() % others.size()];
  cluster_->begin_move(key, from, to);
  if (random() % 2 == 0) cluster_->move_key(key, from, to);
  let_it_last(random);
  cluster_->finish_move(key, from, to);
  await_calm();
}

std::vector<std::size_t> Site::primaries() {
  std::vector<std::size_t> found;
  for (std::size_t i = 0; i < nodes_.size(); ++i) {
    if (nodes_[i]->is_running() && reports(*nodes_[i], "role:master")) found.push_back(i);
  }
  return found;
}

std::size_t Site::owner_of(const std::string& key) {
  for (const std::size_t node : primaries()) {
    if (!resp::is_error(nodes_[node]->direct().call({"TYPE", key}))) return node;
  }
  throw std::runtime_error("no node serves " + key);
}

// Until every replica follows, and all who route agree on where.
void Site::await_calm() {
  const auto slots = [](Redis* node) {
    std::string owners;
    const auto layout = upstream::parse_cluster_slots((*node)("CLUSTER SLOTS"), loopback(0));
    for (const upstream::SlotRange& range : layout.value_or(upstream::Layout()))
      owners += fmt::format("{}-{}:{} ", range.first, range.last, range.primary.port);
    return owners;
  };
  const auto is_calm = [&](Redis* node) {
    if (!reports(*node, "role:master")) {
      const long long port = node->info("master_port");
      return reports(*node, "master_link_status:up") &&
             std::ranges::count(wires_, port, &Wires::port) == 1;
    }
    return alone_ != nullptr ||
           (reports(*node, "state=online") &&
            (!cluster_ || (count_of((*node)("CLUSTER INFO"), "cluster_state:ok") == 1 &&
                           slots(node) == slots(nodes_[0]))));
  };
  const auto knows_all = [&](Redis& sentinel) {
    const std::string wanted = fmt::format(":{},slaves=1,sentinels=3", primary_port_.load());
    return count_of(sentinel("INFO"), wanted) == 1 &&
           count_of(sentinel("SENTINEL REPLICAS main"), bulk("ok")) == 1;
  };
  REQUIRE(eventually([&] { return std::ranges::all_of(nodes_, is_calm); }));
  if (sentinels_)
    REQUIRE(eventually([&] { return std::ranges::all_of(sentinels_->sentinels, knows_all); }));
}

std::string Site::read_directly(const std::string& key) {
  for (Redis* node : nodes_) {
    if (sentinels_ && !reports(*node, "role:master")) continue;
    const std::string reply = node->direct().call({"GET", key});
    if (!resp::is_error(reply)) return std::string(resp::text_of(reply));
  }
  throw std::runtime_error("no node serves " + key);
}

void Site::flush() {
  for (const std::size_t node : primaries()) (*nodes_[node])("FLUSHALL");
}

}  // namespace nearside::test
