#include "nearside/proxy/dispatch.hpp"

#include "cluster_commands.hpp"
#include "cluster_routing.hpp"
#include "cluster_transaction.hpp"
#include "connection_commands.hpp"
#include "nearside/base/text.hpp"
#include "nearside/proxy/link.hpp"
#include "nearside/proxy/local_answers.hpp"
#include "nearside/proxy/proxy.hpp"
#include "read_only.hpp"
#include "routing.hpp"
#include "transaction.hpp"

namespace nearside::proxy {
namespace {

using command::Call;
using command::Kind;
namespace flag = command::flag;

using Function = Step (*)(Client&, const Call&);

Step route_as_is(Client& client, const Call& call) {
  return route(client, call);
}

// These run only when the client's earlier commands are answered, so they see its exact state.
Function function_for(const Call& call, bool on_cluster) {
  switch (call.kind) {
    case Kind::auth: return run_auth;
    case Kind::hello: return run_hello;
    case Kind::select: return run_select;
    case Kind::reset: return run_reset;
    case Kind::quit: return run_quit;
    case Kind::urgent: return on_cluster ? route_as_is : run_urgent;
    case Kind::info: return on_cluster || asks_for_own_section(call) ? run_info : nullptr;
    case Kind::cluster: return on_cluster ? run_cluster : nullptr;
    case Kind::monitor:
    case Kind::wait:
    case Kind::tunnel: return route_as_is;
    case Kind::client_id: return run_client_id;
    case Kind::client_info: return run_client_info;
    case Kind::client_list: return run_client_list;
    case Kind::client_kill: return run_client_kill;
    case Kind::client_unblock: return run_client_unblock;
    case Kind::client_getname: return run_client_getname;
    case Kind::client_setname: return run_client_setname;
    case Kind::client_setinfo: return run_client_setinfo;
    case Kind::client_reply: return run_client_reply;
    case Kind::client_tracking: return run_client_tracking;
    case Kind::client_redirect: return run_client_redirect;
    default: return nullptr;
  }
}

bool needs_no_login(Kind kind) {
  return kind == Kind::auth || kind == Kind::hello || kind == Kind::quit || kind == Kind::reset;
}

std::optional<Step> run_if_added(Client& client, const Call& call) {
  const auto* found = find_added(client.proxy().added_commands, call.args);
  if (found == nullptr) return std::nullopt;
  if (command::has_arity(call.args, found->second.arity)) return found->second.run(client, call);
  return refuse(client, call, "ERR wrong number of arguments for '" + found->first + "' command");
}

void note_if_queued(Client& client, const Call& select) {
  if (const auto place = queued_commands(client))
    note_queued(client, {*place, static_cast<int>(parse_integer(select.args[1]).value_or(0))});
}

// On a Cluster, Nearside holds a transaction's commands itself, and a subscriber has several links.
bool is_taken_by_cluster_state(const Client& client, const Call& call) {
  if (call.kind == Kind::quit || call.kind == Kind::reset) return false;
  return client.session().transaction != nullptr ||
         (!client.links().empty() && client.session().protocol == resp::Protocol::resp2 &&
          client.links().subscriber() != nullptr);
}

}  // namespace

Step dispatch(Client& client, const Call& call) {
  if (call.kind == Kind::http) {
    client.close("it sent an HTTP request to the Redis port");
    return Step::done;
  }
  if (!client.is_admitted() && !needs_no_login(call.kind)) {
    client.out().append("-NOAUTH Authentication required.\r\n");
    return Step::done;
  }
  Proxy& proxy = client.proxy();
  for (const auto* intercept : {&proxy.intercept_for_queue, &proxy.intercept_for_snapshot}) {
    if (const auto step = *intercept ? (*intercept)(client, call) : std::nullopt) return *step;
  }
  if (call.kind != Kind::unknown) {
    client.session().last_command = call.spec->name;
  } else if (const auto step = run_if_added(client, call)) {
    return *step;
  }
  if (!proxy.topology.is_ready() && !needs_no_login(call.kind) && call.kind != Kind::urgent) {
    return await_topology(client, call.has(flag::opens) || call.kind == Kind::select);
  }
  if (proxy.settings.upstream.read_only) {
    if (const auto step = keep_read_only(client, call)) return *step;
  }
  if (((proxy.has_policies || proxy.uses_leases) && is_under_policy(proxy, call)) ||
      (call.kind == Kind::exec && client.session().follow_ups)) {
    return proxy.run_under_policy(client, call);
  }
  if (call.kind == Kind::discard) client.session().follow_ups.reset();
  if (call.kind == Kind::select && client.is_idle()) note_if_queued(client, call);

  const bool on_cluster = proxy.topology.is_cluster();
  const Function function = function_for(call, on_cluster);
  if (function == nullptr || (on_cluster && is_taken_by_cluster_state(client, call)))
    return route(client, call);
  return client.is_idle() ? function(client, call) : Step::wait;
}

Step route(Client& client, const Call& call, const ReadOptions& options) {
  const upstream::Topology& topology = client.proxy().topology;
  if (!topology.is_ready()) return await_topology(client, false);
  if (client.sequence().has(Order::bars_writes) && !call.has(flag::reads)) return Step::wait;
  if (topology.is_cluster()) return route_on_cluster(client, call, options);
  if (Link* link = client.links().pinned()) {
    return send_on_link(client, call, {0, link->connection().node().shared_from_this()});
  }
  if (call.kind == Kind::multi) return begin_transaction(client, call);
  return send_to(client, call, {0}, options);
}

}  // namespace nearside::proxy
