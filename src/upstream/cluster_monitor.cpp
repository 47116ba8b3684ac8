#include "cluster_monitor.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/value.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr Duration calm_interval = 1s;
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
  if (troubled || now - map_asked_ >= calm_interval) ask_for_map();

  const Duration interval =
      std::clamp<Duration>(settings.cache.max_staleness / 3, troubled_interval, 500ms);
  if (login_works_ && now - own_slots_asked_ >= interval - shortest_gap) {
    own_slots_asked_ = now;
    for (Node* node : topology_.primaries()) ask_for_own_slots(*node);
  }
  std::erase_if(connections_, [](const auto& item) {
    return item.first->part == Node::Part::spare && item.second.is_idle();
  });
  for (auto& [node, connection] : connections_) connection.keep_alive(now);
  topology_.forget_spare_nodes();
  tick_.start(troubled ? troubled_interval : interval);
}

void ClusterMonitor::ask_for_map() {
  map_asked_ = read_clock();
  if (offered_) {
    connections_.clear();
    login_ = std::exchange(offered_, std::nullopt);
  } else if (!login_works_ && topology_.is_ready() && map_asked_ - map_known_ < epoch_memory) {
    return;  // every refusal is an entry in Redis's ACL log
  }
  Node* node = login_ ? next_to_ask() : nullptr;
  if (node == nullptr) return;
  const auto done = [this, node](const Query::Replies& replies, Time sent) {
    on_map(*node, replies, sent);
  };
  Buffer& out = connection_to(*node).send(std::make_unique<Query>(2, done));
  out.append(resp::command({"CLUSTER", "INFO"}));
  out.append(resp::command({"CLUSTER", "SLOTS"}));
}

// Never one that still owes an answer, so that a frozen node holds nothing up.
Node* ClusterMonitor::next_to_ask() {
  const auto can_answer = [this](Node* node) {
    const auto found = connections_.find(node);
    return node->is_available() && (found == connections_.end() || found->second.is_idle());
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
    const Failure& failure = connections_.at(&node).last_failure();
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

void ClusterMonitor::ask_for_own_slots(Node& node) {
  Connection& connection = connection_to(node);
  if (!connection.is_idle() || !node.is_available()) return;
  const auto done = [this, &node](const Query::Replies& replies, Time sent) {
    if (replies.empty()) return;
    const resp::Value nodes = resp::Value::decode(replies[1]);
    if (nodes.is_error()) return;
    if (info_field(replies[0], "cluster_state:") == "fail") {
      topology_.on_disowned(node);  // it may be cut off, with another node taking its writes
    } else {
      topology_.confirm_slots(node, parse_settled_slots(nodes.text()), sent);
    }
  };
  Buffer& out = connection.send(std::make_unique<Query>(2, done));
  out.append(resp::command({"CLUSTER", "INFO"}));
  out.append(resp::command({"CLUSTER", "NODES"}));
}

Connection& ClusterMonitor::connection_to(Node& node) {
  return connections_.try_emplace(&node, node, *login_).first->second;
}

}  // namespace nearside::upstream
