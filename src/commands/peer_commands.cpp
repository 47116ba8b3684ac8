// CLIENT INFO, LIST, KILL and UNBLOCK. Redis knows its own connections; these add Nearside's
// clients.
#include <algorithm>
#include <map>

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
  const config::Address local = client.stream().local_address();
  if (local.is_unix()) return printable(local.path) + ":0";
  return (remote ? client.stream().peer_address() : local).to_string();
}

std::int64_t seconds_since(Time then) {
  return std::chrono::floor<seconds>(read_clock() - then).count();
}

std::string flags_of(const Client& client) {
  const Session& session = client.session();
  const ConnectionState state = state_of(client);
  std::string flags;
  if (state.is_monitoring()) flags += 'O';
  if (state.is_subscribed()) flags += 'P';
  if (state.in_transaction() || session.transaction() != nullptr) flags += 'x';
  if (connections_of(client).blocked() != nullptr) flags += 'b';
  if (is_tracking(client)) flags += 't';
  if (client.stream().local_address().is_unix()) flags += 'U';
  if (!session.touches()) flags += 'T';
  return flags.empty() ? "N" : flags;
}

std::string describe(const Client& client, const upstream::Topology& topology) {
  const Session& session = client.session();
  const ConnectionState state = state_of(client);
  const upstream::Node* node = topology.primaries().empty() ? nullptr : &topology.home();
  std::string flags = flags_of(client);
  if (node != nullptr && node->is_valkey && node->version >= 801)
    flags += session.wants_redirects() ? " capa=r" : " capa=";
  std::string line = fmt::format(
      "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} ssub={} "
      "multi={} qbuf=0 qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll=0 omem=0 tot-mem=0 "
      "events=r cmd={} user={} redir={} resp={}",
      client.id(), address_of(client, true), address_of(client, false),
      client.stream().descriptor(), session.name(), seconds_since(client.connected()),
      seconds_since(client.arrival()), flags, session.database(),
      state.subscriptions(Channel::plain), state.subscriptions(Channel::pattern),
      state.subscriptions(Channel::shard), state.queued(), session.last_command(),
      printable(session.identity()->user()), state.is_tracking() ? session.redirect() : -1,
      static_cast<int>(session.protocol()));
  if (node != nullptr && node->version >= 702) {
    line +=
        fmt::format(" lib-name={} lib-ver={}", session.library_name(), session.library_version());
  }
  return line + '\n';
}

// One condition of LIST or KILL, with its name in lower case.
bool meets(const Client& client, std::string_view name, std::string_view value) {
  const Session& session = client.session();
  if (name == "id") return parse_integer(value) == client.id();
  if (name == "addr") return value == address_of(client, true);
  if (name == "laddr") return value == address_of(client, false);
  if (name == "ip") return value == client.stream().peer_address().host;
  if (name == "user") return value == session.identity()->user();
  if (name == "name") return !value.empty() && value == session.name();
  if (name == "lib-name") return !value.empty() && value == session.library_name();
  if (name == "lib-ver") return !value.empty() && value == session.library_version();
  if (name == "db") return parse_integer(value) == session.database();
  if (name == "type") return is_word(value, state_of(client).is_subscribed() ? "pubsub" : "normal");
  if (name == "maxage") return seconds_since(client.connected()) >= parse_integer(value);
  if (name == "idle") return seconds_since(client.arrival()) >= parse_integer(value);
  if (name == "flags") return value.find_first_not_of(flags_of(client)) == std::string_view::npos;
  return name == "capa" && (value.empty() || session.wants_redirects());
}

// The conditions of a LIST or a KILL. They are used only if Redis finds no fault with them.
class Filter {
 public:
  Filter(resp::Args words, bool skips_caller) : skips_caller_(skips_caller) {
    for (std::size_t i = 0; i + 1 < words.size();) {
      const std::string name = to_lower(words[i++]);
      if (name == "skipme") {
        skips_caller_ = is_word(words[i++], "yes");
        continue;
      }
      const bool is_negated = name.starts_with("not-");
      Condition& condition = conditions_[{name.substr(is_negated ? 4 : 0), is_negated}];
      // IDs add up. Any other condition replaces an earlier one of its name.
      if (!name.ends_with("id")) condition.clear();
      condition.emplace_back(words[i++]);
      while (name.ends_with("id") && i < words.size() && parse_integer(words[i]))
        condition.emplace_back(words[i++]);
    }
  }

  bool selects(const Client& client, const Client& caller) const {
    return (&client != &caller || !skips_caller_) &&
           std::ranges::all_of(conditions_, [&](const auto& condition) {
             const auto is_met = [&](const std::string& value) {
               return meets(client, condition.first.first, value);
             };
             return std::ranges::any_of(condition.second, is_met) != condition.first.second;
           });
  }

 private:
  using Condition = std::vector<std::string>;  // one of these values

  std::map<std::pair<std::string, bool>, Condition>
      conditions_;  // by name, and whether it is negated
  bool skips_caller_;
};

std::int64_t kill_matching(Client& caller, const Filter& filter) {
  std::int64_t killed = 0;
  for (Client* client : caller.clients().all()) {
    if (!filter.selects(*client, caller)) continue;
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
  const auto finish = [this, &client, filter = Filter(call.args.subspan(2), false)](
                          std::string_view reply, Buffer& out) {
    std::string text(resp::text_of(reply));
    for (const Client* other : clients_.all()) {
      if (filter.selects(*other, client)) text += describe(*other, topology_);
    }
    resp::write_text(out, text, client.session().protocol());
  };
  return forwarder_.send_control(client, {std::string(call.bytes), finish});
}

Step ConnectionCommands::run_client_kill(Client& client, const Call& call) {
  if (call.args.size() > 3) {
    const auto finish = [&client, filter = Filter(call.args.subspan(2), true)](
                            std::string_view reply, Buffer& out) {
      resp::write_integer(out, resp::integer_of(reply).value_or(0) + kill_matching(client, filter));
    };
    return forwarder_.send_control(client, {std::string(call.bytes), finish});
  }
  const Filter filter(std::array<std::string_view, 2>{"addr", call.args[2]}, false);
  const auto is_target = [&](const Client* other) { return filter.selects(*other, client); };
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
