#include "nearside/proxy/dispatch.hpp"

#include "connection_commands.hpp"
#include "nearside/base/text.hpp"
#include "nearside/proxy/link.hpp"
#include "nearside/proxy/proxy.hpp"
#include "read_path.hpp"
#include "transaction.hpp"
#include "write_path.hpp"

namespace nearside::proxy {
namespace {

using command::Call;
using command::Kind;
namespace flag = command::flag;

// Redis can be set to close a connection that sends this much at once. It must not be a shared one.
constexpr std::size_t largest_on_lane = 1000 << 10;

using Function = Step (*)(Client&, const Call&);

// These run only when the client's earlier commands are answered, so they see its exact state.
Function function_for(const Call& call) {
  switch (call.kind) {
    case Kind::auth: return run_auth;
    case Kind::hello: return run_hello;
    case Kind::select: return run_select;
    case Kind::reset: return run_reset;
    case Kind::quit: return run_quit;
    case Kind::urgent: return run_urgent;
    case Kind::info: return asks_for_own_section(call) ? run_info : nullptr;
    case Kind::wait:
    case Kind::tunnel: return send_on_link;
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

}  // namespace

Step dispatch(Client& client, const Call& call) {
  if (call.kind == Kind::http) {
    client.close("it sent an HTTP request to the Redis port");
    return Step::done;
  }
  if (!client.session().admitted && !needs_no_login(call.kind)) {
    client.out().append("-NOAUTH Authentication required.\r\n");
    return Step::done;
  }
  if (call.kind == Kind::unknown) {
    const auto& added = client.proxy().added_commands;
    const auto found = added.find(to_lower(call.args[0].substr(0, 32)));
    if (found != added.end()) return found->second(client, call);
  } else {
    client.session().last_command = call.spec->name;
  }
  if (const Function function = function_for(call)) {
    return client.is_idle() ? function(client, call) : Step::wait;
  }
  return route(client, call);
}

Step route(Client& client, const Call& call, bool skip_cache) {
  if (client.has_pending(Order::bars_writes) && !call.has(flag::reads)) return Step::wait;
  if (client.is_pinned()) return send_on_link(client, call);
  if (call.kind == Kind::multi) return begin_transaction(client, call);
  if (!fits_lane(call, client.session().protocol)) return send_on_link(client, call);

  upstream::Lane& lane = client.lane();
  if (!client.take_route(&lane)) return Step::wait;
  if (call.has(flag::cacheable)) return serve_read(client, lane, call, skip_cache);
  if (wait_if_congested(client, lane.connection())) return Step::wait;
  if (call.has(flag::reads) && !call.keys.empty()) {
    client.proxy().stats.count_miss(cache::Absence::not_cacheable);
  }
  forward(client, lane, call);
  return Step::done;
}

bool fits_lane(const Call& call, resp::Protocol protocol) {
  return !call.has(flag::dedicated) && call.bytes.size() <= largest_on_lane &&
         (protocol == resp::Protocol::resp3 || call.shape != resp::Shape::unknown);
}

}  // namespace nearside::proxy
