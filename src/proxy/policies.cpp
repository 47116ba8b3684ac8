// Which commands a rule has more done about, and the TTLs that it gives to writes.
#include <algorithm>

#include "cluster_routing.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

using command::Call;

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
