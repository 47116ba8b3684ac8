// Takes a plain command through what its keys' rules add to it: envelopes, TTLs, loaders, older
// prefixes, and the end of leases.
#pragma once

#include "nearside/invalidation/service.hpp"
#include "read_through.hpp"
#include "sliding.hpp"

namespace nearside::refill {

class Policies {
 public:
  struct Manner {
    bool takes = false;  // it is a GETDEL
    bool opens = false;  // its reply may be an envelope
    bool is_leased = false;
  };

  Policies(proxy::Proxy& proxy, invalidation::Service& invalidation, proxy::Jobs& jobs,
           Leases& leases)
      : proxy_(proxy),
        invalidation_(invalidation),
        jobs_(jobs),
        sliding_(proxy, jobs),
        read_through_(proxy, jobs, leases) {}

  proxy::Step run(proxy::Client& client, const command::Call& call);
  proxy::Step around_write(proxy::Client& client, const command::Keys& keys, Manner manner,
                           const std::function<proxy::Step()>& run);
  Sliding& sliding() { return sliding_; }

 private:
  void end_leases(proxy::Client& client, const Strings& keys);
  proxy::Step write(proxy::Client& client, const command::Call& call);
  void after_write(proxy::Reply reply, std::string_view outcome, const Strings& keys,
                   Manner manner);

  proxy::Proxy& proxy_;
  invalidation::Service& invalidation_;
  proxy::Jobs& jobs_;
  Sliding sliding_;
  ReadThrough read_through_;
};

}  // namespace nearside::refill
