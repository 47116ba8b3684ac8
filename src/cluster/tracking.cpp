// A client's own CLIENT TRACKING on a Cluster. It is real: the client has a dedicated connection to
// each primary, with tracking on. With REDIRECT, each primary announces to a side connection, and
// Nearside passes that on to the target.
//
// Whenever a change could have gone unannounced, the client is told to forget all, as at a flush.
#include <fmt/format.h>

#include "merge.hpp"
#include "nearside/base/text.hpp"
#include "nearside/client/clients.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "side_connections.hpp"
#include "split.hpp"

namespace nearside::core {
namespace {

using Words = std::vector<std::string>;

constexpr std::string_view invalidate = ">2\r\n$10\r\ninvalidate\r\n";

bool has_option(const Words& args, std::string_view option) {
  for (std::size_t i = 3; i < args.size(); i += is_word(args[i], "prefix") ? 2U : 1U) {
    if (is_word(args[i], option)) return true;
  }
  return false;
}

DedicatedConnection* connection_to(const Client& client, const upstream::Node& node) {
  return connections_of(client).find_if(
      [&](const DedicatedConnection& held) { return &held.connection().node() == &node; });
}

class Tracker {
 public:
  Tracker(Router& router, Client& client)
      : topology_(router.topology()),
        coherence_(router.forwarder().coherence()),
        client_(client),
        receivers_(router.forwarder(), client, [this](std::string_view frame) { deliver(frame); }),
        timer_(topology_.environment().loop, [this] { tend(); }) {}

  // False if the client must wait.
  bool prepare_redirect() {
    if (!std::exchange(is_preparing_, true)) receivers_.cover_primaries();
    is_preparing_ = receivers_.must_wait();
    timer_.start(tending_interval);
    return !is_preparing_;
  }

  // Nothing if it needs a receiver that is not open.
  std::optional<std::string> request_for(const upstream::Node& node, Words args, bool redirects) {
    if (redirects) {
      const std::int64_t receiver = receiver_at(node);
      if (receiver == 0) return std::nullopt;
      args.insert(args.end(), {"REDIRECT", std::to_string(receiver)});
    }
    return resp::command(std::vector<std::string_view>(args.begin(), args.end()));
  }

  // A node has accepted the client's command.
  void note_accepted(const upstream::Node& node, const Words& args, std::int64_t target) {
    if (setups_.empty()) looked_ = read_clock();
    if (setups_.empty() || setups_.back() != args) setups_.push_back(args);
    client_.session().set_tracking(true);
    client_.session().redirect_to(target);
    connection_to(client_, node)->state().set_tracking(true);
    connection_to(client_, node)->mark_changed();
    covered_[node.id()] = target != 0 ? receiver_at(node) : 0;
    timer_.start(tending_interval);
  }

  void stop() {
    setups_.clear();
    covered_.clear();
  }
  bool has_mode(std::string_view option) const {
    return !setups_.empty() && has_option(setups_.back(), option);
  }

 private:
  std::int64_t receiver_at(const upstream::Node& node) const {
    const SideConnections::Side* side = receivers_.find(node);
    return side != nullptr && side->connection().is_open()
               ? side->connection().facts().connection_id
               : 0;
  }

  void tend() {
    const bool redirects = client_.session().redirect() != 0;
    const bool is_amid_command = is_preparing_ || !client_.is_idle();
    if (redirects) receivers_.cover_primaries();
    if (!redirects && !is_amid_command) receivers_.clear();
    if (!setups_.empty() || is_amid_command) timer_.start(tending_interval);
    if (setups_.empty()) return;

    bool has_gap =
        setting_up_ > 0 || topology_.has_moves_since(std::exchange(looked_, read_clock()));
    has_gap = std::exchange(has_set_up_, false) || has_gap;
    for (upstream::Node* node : topology_.primaries())
      has_gap = !cover(*node, redirects) || has_gap;
    for (const auto& dedicated : connections_of(client_).all()) {
      if (dedicated->connection().node().part != upstream::Node::Part::primary)
        dedicated->state().set_tracking(false);
    }
    if (has_gap) deliver(std::string(invalidate) + "_\r\n");
    client_.wake();  // it gives back the connections that are done
  }

  // False if the node may have left a change out since the last look.
  bool cover(upstream::Node& node, bool redirects) {
    node.watch_slots(read_clock());
    const std::int64_t receiver = redirects ? receiver_at(node) : 0;
    const auto known = covered_.find(node.id());
    DedicatedConnection* dedicated = connection_to(client_, node);
    if (known != covered_.end() && known->second == receiver && dedicated != nullptr &&
        dedicated->state().is_tracking())
      return true;
    const bool was_covered = covered_.erase(node.id()) > 0;
    if (!node.is_available()) return !was_covered;  // nothing can be read there
    if (redirects && receiver == 0) return false;
    dedicated = connections_of(client_).borrow(node, upstream::Pool::Term::lasting);
    if (dedicated == nullptr) return false;

    dedicated->state().set_tracking(true);
    dedicated->mark_changed();
    covered_[node.id()] = receiver;
    dedicated->send_unheard(resp::command({"CLIENT", "TRACKING", "off"}));
    for (const Words& setup : setups_) {
      ++setting_up_;
      dedicated->send_unheard(request_for(node, setup, redirects).value_or(""),
                              [this](std::string_view reply) { on_set_up(reply); });
    }
    return false;
  }

  void on_set_up(std::string_view reply) {
    --setting_up_;
    has_set_up_ = true;
    if (resp::is_error(reply))
      client_.close("a node has refused its tracking: " + printable(resp::text_of(reply)));
  }

  void deliver(std::string_view frame) {
    if (!frame.starts_with(invalidate) || setups_.empty()) return;
    coherence_.note_hand_off(read_clock(), cache::no_lane);
    const std::int64_t id = client_.session().redirect();
    Client* target = id == 0 ? &client_ : client_.clients().find(id);
    if (target == nullptr) {
      if (client_.session().protocol() == resp::Protocol::resp3)
        client_.push(fmt::format(">2\r\n$21\r\ntracking-redir-broken\r\n:{}\r\n", id));
    } else if (target->session().protocol() == resp::Protocol::resp3) {
      order_invalidations(*target);
      target->push(frame);
    } else if (id != 0 && is_resp2_subscriber(*target)) {
      Buffer out;
      out.append("*3\r\n$7\r\nmessage\r\n$20\r\n__redis__:invalidate\r\n");
      resp::downgrade(frame.substr(invalidate.size()), resp::Shape::plain, out);
      target->push(out.view());
    }
  }

  const upstream::Topology& topology_;
  Coherence& coherence_;
  Client& client_;
  SideConnections receivers_;
  std::vector<Words> setups_;  // the client's commands so far; each may add prefixes
  std::map<std::uint32_t, std::int64_t> covered_;  // by a node's ID, the receiver that it was given
  std::size_t setting_up_ = 0;
  bool has_set_up_ = false;  // since the last look
  bool is_preparing_ = false;
  Time looked_ = long_ago;
  net::Timer timer_;
};

}  // namespace

// One node's word is enough. The others are seen to as soon as they can be reached.
Step track_on_cluster(Router& router, Client& client, const Words& args, Client* target) {
  if (!router.topology().knows_all_primaries()) {
    client.out().append(resp::error(unknown_primaries));
    return Step::done;
  }
  auto& tracker = companion_of<Tracker>(router, client);
  if (target != nullptr && !tracker.prepare_redirect()) return Step::wait;

  std::vector<ControlCommand> parts;
  for (upstream::Node* node : router.topology().primaries()) {
    const auto request = tracker.request_for(*node, args, target != nullptr);
    if (!request || !node->is_available()) continue;
    const auto finish = [&tracker, node, args, id = target != nullptr ? target->id() : 0](
                            std::string_view reply, Buffer& out) {
      tracker.note_accepted(*node, args, id);
      out.append(reply);
    };
    parts.push_back({.request = *request,
                     .finish = finish,
                     .node = node->shared_from_this(),
                     .needs_dedicated = true});
  }
  if (parts.empty()) return fail_now(client, router.topology().home().refusal(), false);
  return split_into(
      parts.size(),
      [&router, &client, parts](std::size_t part) {
        return router.forwarder().send_control(client, parts[part]);
      },
      Pace::together, client, merge_any);
}

void stop_tracking_on_cluster(Client& client) {
  client.session().set_tracking(false);
  if (auto* tracker = connections_of(client).companions().find<std::shared_ptr<Tracker>>())
    (*tracker)->stop();
}

// It must reach Redis just ahead of the next command, on whichever connection that takes.
Step set_caching_on_cluster(Router& router, Client& client, const command::Call& call) {
  const bool yes = is_word(call.args[2], "yes");
  if (!client.is_idle()) return Step::wait;
  const bool fits_mode = (yes || is_word(call.args[2], "no")) && client.session().is_tracking() &&
                         companion_of<Tracker>(router, client).has_mode(yes ? "optin" : "optout");
  if (!fits_mode) return router.send_to(client, call, {});  // for Redis's own error
  client.session().set_caching(yes);
  client.out().append(resp::ok);
  return Step::done;
}

}  // namespace nearside::core
