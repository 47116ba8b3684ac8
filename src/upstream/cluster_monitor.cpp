#include "cluster_monitor.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/random.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/value.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr Duration calm_interval = 10s;
constexpr Duration quiet_interval = 60s;
constexpr Duration own_slots_interval = 5s;
constexpr Duration longest_recheck = 250ms;
constexpr Duration troubled_interval = 100ms;
constexpr Duration shortest_gap = 20ms;
// A node with an older epoch than another has is behind or cut off. After this long without a
// newer one, the Cluster must have been rebuilt.
constexpr Duration epoch_memory = 10s;

std::string info_field(std::string_view reply, std::string_view name) {
  const resp::Value info = resp::Value::decode(reply);
  const std::string_view text = info.text();
  const std::size_t at = text.find(name);
  if (at == std::string_view::npos) return {};
  const std::string_view rest = text.substr(at + name.size());
  return std::string(rest.substr(0, rest.find('\r')));
}

}  // namespace

ClusterMonitor::ClusterMonitor(Topology& topology)
    : topology_(topology),
      tick_(topology.environment().loop, [this] { on_tick(); }),
      refresh_(topology.environment().loop, [this] { ask_for_map(); }) {
  tick_.start(troubled_interval);
}

void ClusterMonitor::refresh(Node* ask) {
  if (ask != nullptr) {
    suggested_ = ask->weak_from_this();
    map_known_ = read_clock();
  }
  if (!refresh_.running()) refresh_.start(map_asked_ + shortest_gap - read_clock());
}

void ClusterMonitor::offer_login(const Login& login) {
  if (login_works_ || (login_ && login_->credentials == login.credentials)) return;
  offered_ = {login.credentials, login.configured};
  refresh(nullptr);
}

void ClusterMonitor::on_tick() {
  const Time now = read_clock();
  const config::Settings& settings = topology_.environment().settings;
  bool troubled = !topology_.is_ready();
  for (Node* node : topology_.nodes()) {
    node->check_silence(now);
    const bool is_primary = node->part == Node::Part::primary;
    troubled = troubled || (is_primary && (node->is_silent() || node->is_failing()));
    // What waits on it can be answered by its successor, and should not sit out a timeout.
    if (!is_primary && node->is_silent() && now - node->deposed < settings.upstream.timeout) {
      node->close_connections("it does not answer, and another node has taken its slots");
    }
  }
  const bool is_quiet = topology_.is_quiet(now);
  const bool is_urgent = troubled && (!is_quiet || !topology_.is_ready());
  const Duration calm = is_quiet ? map_interval_ * (quiet_interval / calm_interval) : map_interval_;
  if (is_urgent || now - map_asked_ >= (troubled || !login_works_ ? 1s : calm)) ask_for_map();

  for (Node* node : topology_.primaries()) {
    if (login_works_ && !node->is_quiet(now)) watch(*node, now);
  }
  std::erase_if(watches_, [](const auto& item) {
    return item.first->part == Node::Part::spare && item.second.connection.is_idle();
  });
  for (auto& [node, watch] : watches_) watch.connection.keep_alive(now);
  std::erase_if(slot_watches_,
                [](const auto& item) { return item.first->part != Node::Part::primary; });
  for (auto& [node, watch] : slot_watches_) watch.keep_alive(now);
  for (Node* node : topology_.nodes()) node->loop().wake(node->awaiting_slots);
  topology_.forget_spare_nodes();
  tick_.start(jittered(
      is_urgent ? troubled_interval : std::max(watch_interval() / 3, troubled_interval), 0.85));
}

Duration ClusterMonitor::watch_interval() const {
  return std::clamp<Duration>(topology_.environment().settings.cache.max_staleness * 19 / 20,
                              troubled_interval, 950ms);
}

void ClusterMonitor::watch(Node& node, Time now) {
  const Watch& its = watch_of(node);
  if (!its.connection.is_idle() || !node.is_available() ||
      (its.is_refused && now - its.asked < calm_interval))
    return;
  const bool is_unsettled =
      node.doubted > node.slots_confirmed || topology_.has_moves_since(now - 2s);
  const bool is_needed = now - node.absence_needed < 2s;
  // The first reads that need it should not wait for a whole round.
  const bool is_early = is_unsettled || (is_needed && now - its.slots_asked > watch_interval());
  if (now - its.asked < watch_interval() * 3 / 4 && !is_early) return;
  const bool wants_slots = is_unsettled || is_needed ||
                           now - its.slots_asked >= own_slots_interval || now - node.watched > 2s;
  if (!wants_slots || node.doubted > node.slots_confirmed || now - its.summary_asked >= 2s)
    ask_for_summary(node);
  if (wants_slots) ask_for_own_slots(node);
}

Recheck ClusterMonitor::recheck(Node& node) {
  if (!login_works_ || watch_of(node).is_refused) return Recheck::impossible;
  if (!node.is_available() || node.doubted > node.slots_confirmed) return Recheck::overdue;
  const Watch& its = watch_of(node);
  const Time now = read_clock();
  if (its.slots_asked > node.watched && now - its.slots_asked < 2s)
    return now - its.slots_asked < longest_recheck + 4 * node.round_trip() ? Recheck::under_way
                                                                           : Recheck::overdue;
  if (its.connection.waiting_since() < now - longest_recheck) return Recheck::overdue;
  ask_for_summary(node);
  ask_for_own_slots(node);
  return Recheck::under_way;
}

void ClusterMonitor::start_slot_watch(Node& node) {
  if (!login_) return;
  slot_watches_.try_emplace(&node, node, *login_,
                            [this, &node](Slot slot) { topology_.on_slot_lost(slot, node); });
}

void ClusterMonitor::ask_for_map() {
  map_asked_ = read_clock();
  map_interval_ = jittered(calm_interval, 0.5);
  if (offered_) {
    watches_.clear();
    slot_watches_.clear();
    login_ = std::exchange(offered_, std::nullopt);
  } else if (!login_works_ && topology_.is_ready() && map_asked_ - map_known_ < epoch_memory) {
    return;  // every refusal is an entry in Redis's ACL log
  }
  Node* node = login_ ? next_to_ask() : nullptr;
  if (node == nullptr) return;
  const auto done = [this, node](const Query::Replies& replies, Time sent) {
    on_map(*node, replies, sent);
  };
  Buffer& out = watch_of(*node).connection.send(std::make_unique<Query>(2, done));
  out.append(resp::command({"CLUSTER", "INFO"}));
  out.append(resp::command({"CLUSTER", "SLOTS"}));
}

// Never one that still owes an answer, so that a frozen node holds nothing up.
Node* ClusterMonitor::next_to_ask() {
  const auto can_answer = [this](Node* node) {
    const auto found = watches_.find(node);
    return node->is_available() && (found == watches_.end() || found->second.connection.is_idle());
  };
  const std::shared_ptr<Node> suggested = std::exchange(suggested_, {}).lock();
  if (suggested && can_answer(suggested.get())) return suggested.get();
  if (!topology_.is_ready() && can_answer(&topology_.home())) return &topology_.home();

  // A seed may be a name that now stands for a node that we know under no other.
  const bool all_lost = std::ranges::all_of(topology_.primaries(), &Node::is_failing);
  const std::vector<Node*> nodes = topology_.nodes();
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    Node* node = nodes[turn_++ % nodes.size()];
    if ((node->part != Node::Part::spare || all_lost) && can_answer(node)) return node;
  }
  return nullptr;
}

void ClusterMonitor::on_map(Node& node, const Query::Replies& replies, Time sent) {
  const Time now = read_clock();
  if (replies.empty()) {
    const Failure& failure = watches_.at(&node).connection.last_failure();
    if (failure.kind == Failure::Kind::refused) login_works_ = false;
    if (!topology_.is_ready())
      topology_.set_failure(node.describe(Failure::Kind::not_sent, "cannot read the slot map"));
    return;
  }
  const auto layout = parse_cluster_slots(replies[1], node.address());
  if (!layout && is_transient(replies[1])) {
    if (!topology_.is_ready()) topology_.set_failure({Failure::Kind::not_sent, replies[1]});
    return;
  }
  login_works_ = layout.has_value();
  if (!layout) {
    node.warn_once(fmt::format(
        "CLUSTER SLOTS is refused to user '{}', so slots are learned from redirects: {}",
        printable(login_->user()), printable(resp::Value::decode(replies[1]).text())));
    map_known_ = now;
  } else {
    const auto epoch =
        parse_integer(info_field(replies[0], "cluster_current_epoch:")).value_or(epoch_);
    if (epoch < epoch_ && now - epoch_seen_ < epoch_memory) return;
    epoch_ = epoch;
    epoch_seen_ = now;
    if (sent < map_known_) return;
    map_known_ = sent;
    if (!layout->empty()) topology_.set_layout(*layout);
  }
  if (!topology_.is_ready()) topology_.set_ready(true);
}

void ClusterMonitor::ask_for_summary(Node& node) {
  Watch& its = watch_of(node);
  its.asked = its.summary_asked = read_clock();
  const auto done = [this, &node, &its](const Query::Replies& replies, Time sent) {
    if (replies.empty() || resp::is_error(replies[0])) return;
    std::string summary;
    for (const char* name : {"cluster_state:", "cluster_slots_ok:", "cluster_known_nodes:",
                             "cluster_size:", "cluster_current_epoch:", "cluster_my_epoch:"})
      summary += info_field(replies[0], name) + ' ';
    const std::string before = std::exchange(its.summary, summary);
    if (summary.starts_with("fail")) {
      topology_.on_disowned(node);  // it may be cut off, with another node taking its writes
    } else if (summary != before && !before.empty()) {
      refresh(&node);
      ask_for_own_slots(node);
    } else if (sent - node.watched < 2s) {
      node.watched = sent;
    }
  };
  its.connection.send(std::make_unique<Query>(1, done)).append(resp::command({"CLUSTER", "INFO"}));
}

void ClusterMonitor::ask_for_own_slots(Node& node) {
  Watch& its = watch_of(node);
  its.asked = its.slots_asked = read_clock();
  const auto done = [this, &node, &its](const Query::Replies& replies, Time sent) {
    node.loop().wake(node.awaiting_slots);
    if (replies.empty() || is_transient(replies[0])) return;
    its.is_refused = resp::is_error(replies[0]);
    if (its.is_refused || its.summary.starts_with("fail")) return;
    node.watched = sent;
    topology_.confirm_slots(node, parse_settled_slots(resp::Value::decode(replies[0]).text()),
                            sent);
  };
  its.connection.send(std::make_unique<Query>(1, done)).append(resp::command({"CLUSTER", "NODES"}));
}

ClusterMonitor::Watch& ClusterMonitor::watch_of(Node& node) {
  return watches_.try_emplace(&node, node, *login_).first->second;
}

}  // namespace nearside::upstream
