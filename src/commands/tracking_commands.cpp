// A client's own CLIENT TRACKING. It is real, on a dedicated connection. Only the ID of a REDIRECT
// target is translated, between the one that Nearside gave out and the one that Redis knows.
#include "nearside/base/text.hpp"
#include "nearside/cluster/cluster_routing.hpp"
#include "nearside/commands/connection_commands.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

// The place of REDIRECT's argument, or 0.
std::size_t find_redirect(resp::Args args) {
  for (std::size_t i = 3; i + 1 < args.size(); ++i) {
    if (is_word(args[i], "redirect")) return i + 1;
    if (is_word(args[i], "prefix")) ++i;
  }
  return 0;
}

void drop_redirect(std::vector<std::string_view>& args, std::size_t at) {
  const auto id = args.begin() + static_cast<std::ptrdiff_t>(at);
  args.erase(id - 1, id + 1);
}

Step track_with_target(Router& router, Client& client, const command::Call& call, Client* target) {
  std::vector<std::string_view> args(call.args.begin(), call.args.end());
  const std::size_t at = find_redirect(args);
  if (target != nullptr) {
    drop_redirect(args, at);
  } else if (at != 0 && parse_integer(args[at])) {
    return router.refuse(client, call, "ERR The client ID you want redirect to does not exist");
  }
  return track_on_cluster(router, client, {args.begin(), args.end()}, target);
}

Step wait_until_open(Client& client, upstream::Connection& connection) {
  connection.connect();
  connection.wait_for_progress(client.task());
  return Step::wait;
}

}  // namespace

Step ConnectionCommands::run_client_tracking(Client& client, const command::Call& call) {
  std::vector<std::string_view> args(call.args.begin(), call.args.end());
  const std::size_t at = find_redirect(args);
  Client* target = at == 0 ? nullptr : clients_.find(parse_integer(args[at]).value_or(0));
  const bool on = is_word(args[2], "on");
  std::string id_in_redis;
  if (on && topology_.is_cluster()) return track_with_target(router_, client, call, target);
  // Redis checks that the ID exists even then, and it does not know Nearside's.
  if (target != nullptr && !on) drop_redirect(args, at);
  if (target != nullptr && on) {
    upstream::Node& node = topology_.home();
    // The target is tied to a connection for good, so the caller must first be known to have the
    // right. Its lane has asked for the same.
    upstream::Connection& lane =
        client.session().identity()->lane(node, client.session().database()).connection();
    if (!lane.is_open()) {
      if (lane.failed() > client.arrival()) return fail_now(client, lane.last_failure(), false);
      return wait_until_open(client, lane);
    }
    if (!lane.facts().uncached_reason.empty())
      return forwarder_.send_control(client, {std::string(call.bytes)});
    // Its connection must be opened with the login that it is about to have.
    if (target->sequence().has(Order::bars_all)) {
      client.wake_at(client.now() + std::chrono::milliseconds(2));
      return Step::wait;
    }
    DedicatedConnection* dedicated =
        connections_of(*target).borrow(node, upstream::Pool::Term::lasting);
    if (dedicated == nullptr) return forwarder_.wait_for_pool(client, node, false);
    dedicated->state().make_sticky();
    if (!dedicated->connection().is_open()) return wait_until_open(client, dedicated->connection());
    args[at] = id_in_redis = std::to_string(dedicated->connection().facts().connection_id);
  }
  const auto finish = [&client, on, redirect = target == nullptr ? 0 : target->id()](
                          std::string_view reply, Buffer& out) {
    for (const auto& dedicated : connections_of(client).all()) dedicated->state().set_tracking(on);
    client.session().redirect_to(on ? redirect : 0);
    if (!on) stop_tracking_on_cluster(client);
    out.append(reply);
  };
  return forwarder_.send_control(
      client, {.request = resp::command(args), .finish = finish, .needs_dedicated = true});
}

// CLIENT GETREDIR and CLIENT TRACKINGINFO. The ID is the only integer in either reply.
Step ConnectionCommands::run_client_redirect(Client& client, const command::Call& call) {
  const auto finish = [&session = client.session()](std::string_view reply, Buffer& out) {
    for (resp::Reader reader(reply); !reader.done();) {
      const resp::Token token = reader.next();
      if (token.type == ':' && session.redirect() != 0) {
        resp::write_integer(out, session.redirect());
      } else {
        out.append(token.bytes);
      }
    }
  };
  return forwarder_.send_control(
      client, {.request = std::string(call.bytes), .finish = finish, .needs_dedicated = true});
}

}  // namespace nearside::core
