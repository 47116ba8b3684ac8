// What the modules that add commands and policies need of dispatch.
#include <algorithm>

#include "cluster_routing.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/link.hpp"
#include "nearside/proxy/probe.hpp"
#include "nearside/proxy/proxy.hpp"
#include "read_only.hpp"

namespace nearside::proxy {

using command::Call;

// The sequel needs the reply even if the client does not want one.
Step run_then(Client& client, const std::function<Step()>& run, Sequel::Then then) {
  if (!client.is_idle()) return Step::wait;
  Session& session = client.session();
  auto sequel = std::make_unique<Sequel>();
  sequel->then = std::move(then);
  const bool skips = sequel->skips_reply = std::exchange(session.skip_reply, false);
  const bool replies_off = std::exchange(session.replies_off, false);
  client.set_sequel(std::move(sequel));
  const Step step = run();
  if (step != Step::done) client.set_sequel(nullptr);
  session.skip_reply = skips;
  session.replies_off = replies_off;
  return step;
}

std::optional<Step> await_writable(Client& client, const Call& call) {
  if (client.proxy().settings.upstream.read_only) return refuse(client, call, read_only_error);
  if (!client.proxy().topology.is_ready()) return await_topology(client, false);
  return std::nullopt;
}

std::optional<std::size_t> queued_commands(const Client& client) {
  if (const auto& transaction = client.session().transaction) return transaction->shapes.size();
  Link* link = client.links().pinned();
  if (link == nullptr || !link->state().in_transaction()) return std::nullopt;
  return static_cast<std::size_t>(link->state().queued());
}

void note_queued(Client& client, QueuedDeletes::Command command) {
  auto& noted = client.session().queued_deletes;
  if (!noted) noted = std::make_unique<QueuedDeletes>(QueuedDeletes{client.session().database});
  for (const std::string& key : command.keys) noted->bytes += key.size() + sizeof(std::string);
  noted->commands.push_back(std::move(command));
  if (noted->bytes > client.proxy().settings.limits.request_size)
    client.close("the keys that its transaction deletes are more than limits.request_size");
}

Step route_then(Client& client, const Call& call, Sequel::Then then) {
  return run_then(client, [&] { return route(client, call); }, std::move(then));
}

// On a Cluster, an MSET across slots gets its TTLs when it has been split.
Step route_with_ttls(Client& client, const Call& call) {
  const bool is_split = client.proxy().topology.is_cluster() && !common_slot(call.keys);
  const std::string request = is_split ? "" : client.proxy().ttl_policy.rewrite(call.args);
  if (request.empty()) return route(client, call);
  const auto args = resp::split_request(request);
  Call rewritten = command::classify(args, request);
  rewritten.flags = call.flags;
  rewritten.shape = call.shape;
  return route(client, rewritten);
}

bool any_rule(const Proxy& proxy, const command::Keys& keys, bool (config::Rule::*has)() const) {
  for (std::size_t i = 0; i < keys.size(); ++i) {
    if ((proxy.settings.rules.match(keys[i]).*has)()) return true;
  }
  return false;
}

bool is_under_policy(const Proxy& proxy, const Call& call) {
  using config::Rule;
  if (call.kind == command::Kind::del)
    return proxy.uses_leases || any_rule(proxy, call.keys, &Rule::follows_deletes);
  if (!proxy.has_policies) return false;
  if (proxy.has_codecs &&
      (any_rule(proxy, call.keys, &Rule::has_codec) || !proxy.values.find_objection(call).empty()))
    return true;
  if (call.has(command::flag::writes)) return any_rule(proxy, call.keys, &Rule::has_write_policy);
  return call.has(command::flag::cacheable) && any_rule(proxy, call.keys, &Rule::has_read_policy);
}

}  // namespace nearside::proxy
