#include "nearside/refill/service.hpp"

#include "fallback.hpp"
#include "fetching.hpp"
#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "read_through.hpp"
#include "sliding.hpp"

namespace nearside::refill {

using command::Call;
using command::Kind;
using proxy::Client;
using proxy::Step;

class Service::Parts {
 public:
  Parts(proxy::Proxy& proxy, invalidation::Service& invalidation)
      : proxy_(proxy),
        invalidation_(invalidation),
        leases_(proxy, invalidation.pruner()),
        fetching_(jobs_, leases_),
        sliding_(proxy, jobs_),
        read_through_(proxy, jobs_, leases_),
        jobs_(proxy) {}

  Step run(Client& client, const Call& call) {
    if (call.kind == Kind::del && client.attempt().last == Step::done) end_leases(client, call);
    if (call.kind == Kind::del || call.kind == Kind::exec)
      return invalidation_.run_delete(client, call);
    if (call.has(command::flag::writes)) return write(client, call);

    if (call.has(command::flag::cacheable)) sliding_.note_reads(client, call.keys);
    const bool reads_through = (call.kind == Kind::get || call.kind == Kind::mget) &&
                               any_rule(proxy_, call.keys, &config::Rule::reads_through);
    return reads_through ? read_through_.run(client, call) : route(client, call);
  }

 private:
  friend class Service;

  // Redis does not announce the DEL of a missing key, which is what a key being loaded is. This
  // goes ahead on the same lanes.
  void end_leases(Client& client, const Call& call) {
    if (!proxy_.uses_leases) return;
    const Strings keys(call.args.begin() + 1, call.args.end());
    jobs_.start(client.session().identity, client.session().database,
                [commands = invalidation::revocations(keys, proxy_.topology.is_cluster())](
                    proxy::Agent& agent) -> net::Async<> { co_await agent.try_all(commands); });
  }

  Step write(Client& client, const Call& call) {
    Strings moved;
    for (std::size_t i = 0; i < call.keys.size(); ++i) {
      if (proxy_.settings.rules.match(call.keys[i]).fallback) moved.emplace_back(call.keys[i]);
    }
    if (moved.empty() || call.has(command::flag::blocks)) return route_with_ttls(client, call);
    return run_then(
        client, [&] { return route_with_ttls(client, call); },
        [this, moved = std::move(moved), takes = call.spec->name == "getdel"](
            proxy::Reply reply, std::string_view outcome) {
          after_write(std::move(reply), outcome, moved, takes);
        });
  }

  void after_write(proxy::Reply reply, std::string_view outcome, const Strings& keys, bool takes) {
    if (resp::is_error(outcome) || outcome == resp::queued || outcome.empty()) {
      reply.send(outcome);
      return;
    }
    const bool has_acted = takes || outcome == resp::ok || resp::integer_of(outcome) > 0;
    jobs_.answer(std::move(reply),
                 [keys, has_acted,
                  outcome = std::string(outcome)](proxy::Agent& agent) -> net::Async<std::string> {
                   try {
                     co_await limit_older(agent, keys, has_acted);
                   } catch (const proxy::JobError& error) {
                     log::warning("cannot limit the life of a key under fallback_prefix: " +
                                  printable(error.what()));
                   }
                   co_return outcome;
                 });
  }

  proxy::Proxy& proxy_;
  invalidation::Service& invalidation_;
  Leases leases_;
  Fetching fetching_;
  Sliding sliding_;
  ReadThrough read_through_;
  proxy::Jobs jobs_;  // it goes first, while what its jobs use is still there
};

Service::Service(proxy::Proxy& proxy, invalidation::Service& invalidation)
    : parts_(std::make_unique<Parts>(proxy, invalidation)) {
  Fetching* fetching = &parts_->fetching_;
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
  proxy.run_under_policy = std::bind_front(&Parts::run, parts_.get());
  proxy.on_keys_read = std::bind_front(&Sliding::note_reads, &parts_->sliding_);
}

Service::~Service() = default;

}  // namespace nearside::refill
