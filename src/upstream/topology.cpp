#include "nearside/upstream/topology.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "address_monitor.hpp"
#include "cluster_monitor.hpp"
#include "nearside/base/log.hpp"
#include "nearside/upstream/slot_watch.hpp"
#include "sentinel_monitor.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_nodes = 4096;

bool is_healthy(const Node* node) {
  return node->is_available() && !node->is_failing() && !node->is_silent();
}

config::Address as_meant(config::Address address, const Node& from) {
  if (address.host.empty() || address.host == "?") address.host = from.address().host;
  return address;
}

}  // namespace

Topology::Topology(net::Loop& loop, const config::Settings& settings, memory::Budget& budget,
                   std::function<void()> slots_moved)
    : environment_{loop, settings, {}, nullptr, &budget},
      owners_(1),
      moved_(1),
      moves_timer_(loop, std::move(slots_moved)) {
  const config::UpstreamUrl& url = settings.upstream.url;
  if (url.tls)
    environment_.tls.emplace(net::TlsContext::Side::client, settings.upstream.tls, "upstream.tls");
  if (!url.sentinel_name.empty()) {
    mode_ = Mode::sentinel;
    monitor_ = std::make_unique<SentinelMonitor>(*this);
    return;
  }
  for (const config::Address& address : url.addresses) {
    Node* seed = node_at(address);
    if (seed == nullptr || std::ranges::count(seeds_, seed) > 0) continue;
    seed->part = Node::Part::primary;  // until one of them answers
    seeds_.push_back(seed);
  }
  primaries_ = seeds_;
}

Topology::~Topology() = default;

std::optional<Failure> Topology::failure_since(Time then) const {
  return failed_ > then ? std::optional(failure_) : std::nullopt;
}

bool Topology::is_unreachable() const {
  return !ready_ && (mode_ == Mode::unknown ? std::ranges::all_of(seeds_, &Node::is_failing)
                                            : failed_ != long_ago);
}

Node* Topology::replica(config::ReadFrom read_from, Slot slot, std::uint64_t key_hash) const {
  if (read_from == config::ReadFrom::primary) return nullptr;
  const std::vector<Node*>& replicas = primary(slot).replicas;
  for (std::size_t i = 0; i < replicas.size(); ++i) {
    Node* node = replicas[((key_hash >> 32) + i) % replicas.size()];
    const bool is_wanted =
        read_from == config::ReadFrom::replica || node->id() == primary(slot).nearest;
    if (is_wanted && is_healthy(node)) return node;
  }
  return nullptr;
}

// A change empties the shard's part of the cache, so another node must be clearly nearer.
bool Topology::choose_nearest(Slot slot, Time now) const {
  Node& owner = primary(slot);
  if (now - 1s < owner.nearest_chosen) return false;
  owner.nearest_chosen = now;
  const auto distance = [](const Node* node) {
    const bool is_known = is_healthy(node) && node->least_round_trip() > 0s;
    return is_known ? node->least_round_trip() : Duration(1h);
  };
  const Node* present = replica(config::ReadFrom::nearest, slot, 0);
  if (present == nullptr) present = &owner;
  const Node* best = &owner;
  for (const Node* node : owner.replicas) best = distance(node) < distance(best) ? node : best;
  const bool is_clearly_nearer = distance(best) + 200us < distance(present) * 2 / 3;
  owner.nearest = (is_clearly_nearer ? best : present)->id();
  return true;
}

Node& Topology::home() const {
  auto found = std::ranges::find_if(primaries_, is_healthy);
  if (found == primaries_.end()) found = std::ranges::find_if(primaries_, &Node::is_available);
  return found != primaries_.end() ? **found : *primaries_.front();
}

Slot Topology::lowest_slot(const Node& node) const {
  return static_cast<Slot>(std::ranges::find(owners_, &node) - owners_.begin());
}

std::vector<Node*> Topology::nodes() const {
  std::vector<Node*> all;
  all.reserve(nodes_.size());
  for (const auto& [address, node] : nodes_) all.push_back(node.get());
  return all;
}

Node* Topology::node_at(const config::Address& address) {
  if (const auto found = nodes_.find(address); found != nodes_.end()) return found->second.get();
  if (nodes_.size() >= most_nodes) return nullptr;
  return (nodes_[address] = std::make_shared<Node>(environment_, address, this)).get();
}

Node* Topology::find_primary(const config::Address& address, const Node& from) const {
  const auto found = nodes_.find(as_meant(address, from));
  return found != nodes_.end() && std::ranges::count(primaries_, found->second.get()) > 0
             ? found->second.get()
             : nullptr;
}

Node* Topology::follow(const Redirect& redirect, Node& from) {
  Node* to = node_at(as_meant(redirect.address, from));
  if (to != nullptr && redirect.kind == Redirect::Kind::ask) note_move(redirect.slot);
  if (to != nullptr && redirect.kind == Redirect::Kind::moved) on_moved(redirect.slot, from, *to);
  return to;
}

void Topology::on_moved(Slot slot, Node& from, Node& to) {
  // Later replies from a node that has lost the slot tell nothing new.
  if (owners_[index(slot)] != &from || &from == &to) return;
  from.doubted = read_clock();
  set_owner(slot, to);
  list_primaries();
  monitor_->refresh(&to);
}

void Topology::on_disowned(Node& node) {
  node.doubted = read_clock();
  if (monitor_) monitor_->on_disowned(node);
  refresh();
}

void Topology::on_role(Node& node, bool is_replica) {
  if (mode_ == Mode::standalone) {
    monitor_->on_role(node, is_replica);
  } else if (is_replica && mode_ != Mode::unknown) {
    on_disowned(node);
  }
}

void Topology::on_read_only(Node& node) {
  if (monitor_) monitor_->on_read_only(node);
}

void Topology::refresh() {
  if (monitor_) monitor_->refresh(nullptr);
}

void Topology::set_layout(const Layout& layout) {
  std::map<Node*, std::vector<Node*>> replicas;
  for (const SlotRange& range : layout) {
    Node* owner = node_at(range.primary);
    if (owner == nullptr) continue;
    for (int slot = range.first; slot <= range.last && slot < std::ssize(owners_); ++slot) {
      set_owner(static_cast<Slot>(slot), *owner);
    }
    std::vector<Node*>& its = replicas[owner];
    its.clear();
    for (const config::Address& address : range.replicas) {
      if (Node* node = node_at(address); node != nullptr && node != owner) its.push_back(node);
    }
    std::ranges::sort(its, {}, &Node::id);
  }
  for (const auto& [address, node] : nodes_) node->replicas = replicas[node.get()];
  complete_ = true;
  list_primaries();
}

void Topology::confirm_slots(Node& node, const std::bitset<slot_count>& settled, Time asked) {
  bool agrees = true;
  for (Slot slot = 0; slot < slot_count; ++slot) {
    const bool is_ours = owners_[index(slot)] == &node;
    if (is_ours && !settled[index(slot)]) note_move(slot);
    agrees = agrees && is_ours == settled[index(slot)];
  }
  node.slots_confirmed = asked;
  if (!agrees) monitor_->refresh(&node);
}

void Topology::watch_slot(Slot slot) const {
  if (!is_cluster() || !primary(slot).moves_slots_at_once) return;
  Node& owner = primary(slot);
  if (owner.slot_watch == nullptr) monitor_->start_slot_watch(owner);
  if (owner.slot_watch != nullptr) owner.slot_watch->add(slot, recent_time());
}

void Topology::on_slot_lost(Slot slot, Node& node) {
  if (owners_[index(slot)] != &node) return;
  note_move(slot);
  monitor_->refresh(&node);
}

void Topology::set_ready(bool ready) {
  ready_ = ready;
  environment_.loop.wake(waiting_);
}

void Topology::set_failure(Failure failure) {
  failure_ = std::move(failure);
  failed_ = read_clock();
  environment_.loop.wake(waiting_);
}

void Topology::forget_spare_nodes() {
  std::erase_if(nodes_, [&](const auto& item) {
    const std::shared_ptr<Node>& node = item.second;
    return node->part == Node::Part::spare && node.use_count() == 1 && !node->is_in_use() &&
           std::ranges::count(seeds_, node.get()) == 0;
  });
}

// The first seed to answer tells what kind of deployment this is.
void Topology::on_lane_open(Node& node, const Login& login, const ServerFacts& facts) {
  if (mode_ == Mode::unknown && facts.mode == "cluster") {
    mode_ = Mode::cluster;
    owners_.assign(slot_count, &node);
    moved_.resize(slot_count);
    list_primaries();
    monitor_ = std::make_unique<ClusterMonitor>(*this);
  } else if (mode_ == Mode::unknown && seeds_.size() > 1) {
    node.warn_once("it is not a Cluster node, so upstream.url must not list other hosts with it");
  } else if (mode_ == Mode::unknown) {
    mode_ = Mode::standalone;
    monitor_ = std::make_unique<AddressMonitor>(*this, node);
    set_layout({{.primary = node.address()}});
    set_ready(true);
    for (const config::Rule& rule : environment_.settings.rules.all()) {
      if (!rule.may_read_replica()) continue;
      node.warn_once(
          fmt::format("read_from: {} needs Sentinel or a Cluster; all reads go to this server",
                      rule.read_from == config::ReadFrom::replica ? "replica" : "nearest"));
    }
  }
  if (monitor_) monitor_->offer_login(login);
  environment_.loop.wake(waiting_);
}

void Topology::on_trouble(Node& node) {
  if (node.part == Node::Part::primary) refresh();
  environment_.loop.wake(waiting_);
}

void Topology::set_owner(Slot slot, Node& node) {
  Node*& owner = owners_[index(slot)];
  if (owner == &node) return;
  if (owner != nullptr && (complete_ || ready_)) {
    note_move(slot);
    last_new_owner_ = last_move_;
  }
  owner = &node;
  ++epoch_;
}

void Topology::note_move(Slot slot) {
  moved_[index(slot)] = last_move_ = read_clock();
  if (!moves_timer_.running()) moves_timer_.start(1s);
}

void Topology::list_primaries() {
  const std::vector<Node*> before = std::exchange(primaries_, {});
  for (const auto& [address, node] : nodes_) node->part = Node::Part::spare;
  for (Node* owner : owners_) {
    if (std::exchange(owner->part, Node::Part::primary) != Node::Part::primary)
      primaries_.push_back(owner);
  }
  for (const auto& [address, node] : nodes_) {
    if (node->part != Node::Part::primary) node->replicas.clear();
    std::erase_if(node->replicas,
                  [](const Node* other) { return other->part == Node::Part::primary; });
  }
  for (const Node* owner : primaries_) {
    for (Node* replica : owner->replicas) replica->part = Node::Part::replica;
  }
  for (Node* node : before) {
    if (node->part != Node::Part::primary) node->deposed = read_clock();
  }
  if (complete_ && mode_ != Mode::standalone && !std::ranges::is_permutation(before, primaries_)) {
    std::string names;
    for (const Node* node : primaries_) names += ' ' + node->name();
    log::info(
        fmt::format("the {}:{}", is_cluster() ? "Cluster's primaries are" : "primary is", names));
  }
}

}  // namespace nearside::upstream
