// GET and MGET under a rule with a loader, a fallback_prefix or a codec. The read goes to Redis as
// it is, so Redis decides whether the caller may have the keys. Only its nils and envelopes are
// then looked into.
#pragma once

#include "leases.hpp"
#include "loaders.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::refill {

class ReadThrough {
 public:
  ReadThrough(proxy::Proxy& proxy, proxy::Jobs& jobs, Leases& leases)
      : proxy_(proxy), jobs_(jobs), leases_(leases), loaders_(proxy.loop) {}

  proxy::Step run(proxy::Client& client, const command::Call& call);

 private:
  struct Gaps;

  void fill_gaps(proxy::Reply reply, std::string_view outcome, const Strings& keys, bool is_mget);
  net::Async<> work_on(proxy::Agent& agent, Gaps& gaps);
  net::Async<std::optional<std::string>> resolve(proxy::Agent& agent, const std::string& key,
                                                 const proxy::Client& caller);
  net::Async<Loaded> load(proxy::Agent& agent, const std::string& key, const std::string& token);
  net::Async<std::string> fall_back_on_copy(proxy::Agent& agent, const std::string& key,
                                            std::string error);
  void refresh_if_due(proxy::Client& client, const cache::Entry& entry);
  void refresh(const proxy::Session& session, Ask ask);

  proxy::Proxy& proxy_;
  proxy::Jobs& jobs_;
  Leases& leases_;
  Loaders loaders_;
  std::size_t refreshes_ = 0;
};

}  // namespace nearside::refill
