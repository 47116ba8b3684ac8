#include "nearside/refill/service.hpp"

#include "fetching.hpp"
#include "rule_policies.hpp"

namespace nearside::refill {

struct Service::Parts {
  Parts(proxy::Proxy& proxy, invalidation::Service& invalidation)
      : leases(proxy, invalidation.pruner()),
        fetching(jobs, leases),
        policies(proxy, invalidation, jobs, leases),
        jobs(proxy) {}

  Leases leases;
  Fetching fetching;
  Policies policies;
  proxy::Jobs jobs;  // it goes first, while what its jobs use is still there
};

Service::Service(proxy::Proxy& proxy, invalidation::Service& invalidation)
    : parts_(std::make_unique<Parts>(proxy, invalidation)) {
  Fetching* fetching = &parts_->fetching;
  Policies* policies = &parts_->policies;
  proxy.added_commands.insert({
      {"cache.fetch",
       {-2, std::bind_front(&Fetching::run_fetch, fetching),
        "CACHE.FETCH <key> [WAIT <ms>] [LEASE <ms>] [TAG <tag>]... [DEPENDS <key>]...",
        "Get the value, or a lease to compute it while all other callers wait."}},
      {"cache.release",
       {-3, std::bind_front(&Fetching::run_release, fetching),
        "CACHE.RELEASE <key> <token> [ABSENT <ms>]",
        "Give a lease up. ABSENT records that the source has no such item."}},
  });
  invalidation.on_leased_write(std::bind_front(&Fetching::run_set, fetching));
  invalidation.around_writes([policies](proxy::Client& client, const std::string_view& key,
                                        bool is_leased, const auto& run) {
    return policies->around_write(client, {&key, {}, 1}, {.is_leased = is_leased}, run);
  });
  proxy.run_under_policy = std::bind_front(&Policies::run, policies);
  proxy.on_keys_read = std::bind_front(&Sliding::note_reads, &policies->sliding());
}

Service::~Service() = default;

}  // namespace nearside::refill
