// CLIENT INFO, LIST, KILL and UNBLOCK. Redis knows its own connections; these add Nearside's
// clients.
#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/commands/connection_commands.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using command::Call;
using std::chrono::seconds;

ConnectionState state_of(const Client& client) {
  DedicatedConnection* dedicated = connections_of(client).subscriber();
  if (dedicated == nullptr && !connections_of(client).empty())
    dedicated = connections_of(client).all().front().get();
  return dedicated != nullptr ? dedicated->state() : ConnectionState();
}

// Redis names both ends of a Unix socket by its path and ":0".
std::string address_of(const Client& client, bool remote) {
  const config::Address local = net::local_address(client.socket());
  if (local.is_unix()) return printable(local.path) + ":0";
  return (remote ? net::peer_address(client.socket()) : local).to_string();
}

std::int64_t seconds_since(Time then) {
  return std::chrono::floor<seconds>(read_clock() - then).count();
}

std::string describe(const Client& client, const upstream::Topology& topology) {
  const Session& session = client.session();
  const ConnectionState state = state_of(client);
  std::string flags;
  if (state.is_monitoring()) flags += 'O';
  if (state.is_subscribed()) flags += 'P';
  if (state.in_transaction() || session.transaction() != nullptr) flags += 'x';
  if (connections_of(client).blocked() != nullptr) flags += 'b';
  if (state.is_tracking()) flags += 't';
  if (net::local_address(client.socket()).is_unix()) flags += 'U';
  std::string line = fmt::format(
      "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} ssub={} "
      "multi={} qbuf=0 qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll=0 omem=0 tot-mem=0 "
      "events=r cmd={} user={} redir={} resp={}",
      client.id(), address_of(client, true), address_of(client, false), client.socket(),
      session.name(), seconds_since(client.connected()), seconds_since(client.arrival()),
      flags.empty() ? "N" : flags, session.database(), state.subscriptions(Channel::plain),
      state.subscriptions(Channel::pattern), state.subscriptions(Channel::shard), state.queued(),
      session.last_command(), printable(session.identity()->user()),
      state.is_tracking() ? session.redirect() : -1, static_cast<int>(session.protocol()));
  if (!topology.primaries().empty() && topology.home().version >= 702) {
    line +=
        fmt::format(" lib-name={} lib-ver={}", session.library_name(), session.library_version());
  }
  return line + '\n';
}

// One condition of LIST or KILL. Redis has already checked the syntax.
bool meets(const Client& client, std::string_view name, std::string_view value) {
  if (is_word(name, "id")) return parse_integer(value) == client.id();
  if (is_word(name, "addr")) return value == address_of(client, true);
  if (is_word(name, "laddr")) return value == address_of(client, false);
  if (is_word(name, "user")) return value == client.session().identity()->user();
  if (is_word(name, "type"))
    return is_word(value, state_of(client).is_subscribed() ? "pubsub" : "normal");
  if (is_word(name, "maxage")) return seconds_since(client.connected()) >= parse_integer(value);
  return is_word(name, "skipme");
}

using Filter = std::vector<std::string>;

bool meets_all(const Client& client, const Filter& filter) {
  for (std::size_t i = 0; i + 1 < filter.size(); i += 2) {
    if (!meets(client, filter[i], filter[i + 1])) return false;
  }
  return true;
}

std::int64_t kill_matching(Client& caller, const Filter& filter) {
  bool spare_caller = true;
  for (std::size_t i = 0; i + 1 < filter.size(); i += 2) {
    if (is_word(filter[i], "skipme")) spare_caller = is_word(filter[i + 1], "yes");
  }
  std::int64_t killed = 0;
  for (Client* client : caller.clients().all()) {
    if (!meets_all(*client, filter) || (client == &caller && spare_caller)) continue;
    ++killed;
    if (client == &caller) {
      caller.close_after_replies();
    } else {
      client->close(fmt::format("client {} sent CLIENT KILL", caller.id()));
    }
  }
  return killed;
}

}  // namespace

Step ConnectionCommands::run_client_info(Client& client, const Call& call) {
  const auto finish = [this, &client](auto, Buffer& out) {
    resp::write_text(out, describe(client, topology_), client.session().protocol());
  };
  return forwarder_.send_control(client, {std::string(call.bytes), finish});
}

Step ConnectionCommands::run_client_list(Client& client, const Call& call) {
  const auto finish = [this, &client, filter = Filter(call.args.begin() + 2, call.args.end())](
                          std::string_view reply, Buffer& out) {
    const bool by_ids = !filter.empty() && is_word(filter[0], "id");
    std::string text(resp::text_of(reply));
    for (const Client* other : clients_.all()) {
      const bool listed = by_ids ? std::ranges::count(filter, std::to_string(other->id())) > 0
                                 : meets_all(*other, filter);
      if (listed) text += describe(*other, topology_);
    }
    resp::write_text(out, text, client.session().protocol());
  };
  return forwarder_.send_control(client, {std::string(call.bytes), finish});
}

Step ConnectionCommands::run_client_kill(Client& client, const Call& call) {
  if (call.args.size() > 3) {
    const auto finish = [&client, filter = Filter(call.args.begin() + 2, call.args.end())](
                            std::string_view reply, Buffer& out) {
      resp::write_integer(out, resp::integer_of(reply).value_or(0) + kill_matching(client, filter));
    };
    return forwarder_.send_control(client, {std::string(call.bytes), finish});
  }
  const Filter filter{"addr", std::string(call.args[2]), "skipme", "no"};
  const auto is_target = [&](const Client* other) { return meets_all(*other, filter); };
  if (std::ranges::none_of(clients_.all(), is_target)) {
    return forwarder_.send_control(client, {std::string(call.bytes)});
  }
  const auto finish = [&client, filter](auto, Buffer& out) {
    kill_matching(client, filter);
    out.append(resp::ok);
  };
  return forwarder_.send_control(
      client, {resp::command({"CLIENT", "KILL", "ID", std::to_string(client.id())}), finish});
}

Step ConnectionCommands::run_client_unblock(Client& client, const Call& call) {
  std::vector<std::string_view> args(call.args.begin(), call.args.end());
  const Client* target = clients_.find(parse_integer(args[2]).value_or(0));
  // Redis does not know the ID, and so only checks the caller's rights and words.
  if (target != nullptr && !target->work().empty() && target->work().back()->is_blocked()) {
    const auto finish = [this, id = target->id(), with_error = is_word(args.back(), "error")](
                            auto, Buffer& out) {
      const Client* blocked = clients_.find(id);
      const bool is_blocked =
          blocked != nullptr && !blocked->work().empty() && blocked->work().back()->is_blocked();
      if (is_blocked) blocked->work().back()->unblock(with_error);
      resp::write_integer(out, is_blocked ? 1 : 0);
    };
    return forwarder_.send_control(client, {std::string(call.bytes), finish});
  }
  const DedicatedConnection* dedicated =
      target != nullptr ? connections_of(*target).blocked() : nullptr;
  if (dedicated == nullptr || !dedicated->connection().is_open())
    return forwarder_.send_control(client, {std::string(call.bytes)});
  const std::string id = std::to_string(dedicated->connection().facts().connection_id);
  args[2] = id;
  return forwarder_.send_control(
      client,
      {.request = resp::command(args), .node = dedicated->connection().node().shared_from_this()});
}

}  // namespace nearside::core
