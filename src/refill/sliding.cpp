#include "nearside/refill/sliding.hpp"

#include "nearside/invalidation/index_keys.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::refill {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_remembered = 100'000;
constexpr std::size_t most_waiting_bytes = 8 << 20;

// It never shortens a TTL, nor gives one to a key that has none. A key with a lease or a life
// record is left to those.
constexpr std::string_view renew_lua = R"(
local ttl = redis.call('PTTL', KEYS[1])
if ttl == -2 or #KEYS > 1 and redis.call('EXISTS', KEYS[2], KEYS[3]) > 0 then return -1 end
return ttl >= 0 and ttl < 0.95 * ARGV[1] and redis.call('PEXPIRE', KEYS[1], ARGV[1]) or 0
)";

std::uint64_t hash_of(const upstream::Identity& identity, int database, std::string_view key) {
  return hash_bytes(key, std::uint64_t{identity.id()} << 32 | static_cast<std::uint32_t>(database));
}

std::size_t cost_of(std::string_view key) {
  return key.size() + 256;
}

}  // namespace

Sliding::Sliding(core::Proxy& proxy, const Leases& leases)
    : proxy_(proxy),
      leases_(leases),
      renewals_(proxy.figures(), "renewals", "TTLs renewed under sliding_ttl."),
      timer_(proxy.loop(), [this] { flush(); }),
      jobs_(proxy.job_tools()) {}

core::Interests Sliding::interest_in(const config::Rule& rule) const {
  namespace interest = core::interest;
  return rule.sliding_ttl > 0s ? interest::hits | interest::reads | interest::writes : 0;
}

core::Step Sliding::run(core::Client& client, const command::Call& call, core::Next next) {
  const std::string_view name = call.spec->name;
  const bool reads_value = call.has(command::flag::cacheable)
                               ? name != "exists" && name != "type" && !name.ends_with("ttl") &&
                                     !name.ends_with("expiretime")
                               : name == "cache.fetch";
  if (reads_value && core::runs_commands(client) && !core::is_watching(client))
    note_reads(client, call.keys);
  for (std::size_t i = 0; call.has(command::flag::writes) && i < call.keys.size(); ++i)
    forget(*client.session().identity(), client.session().database(), call.keys[i]);
  return next(call);
}

void Sliding::note_reads(const core::Client& client, const command::Keys& keys) {
  const core::Session& session = client.session();
  for (std::size_t i = 0; i < keys.size() && waiting_bytes_ < most_waiting_bytes; ++i) {
    const Duration ttl = proxy_.settings().rules.match(keys[i]).sliding_ttl;
    if (ttl == 0s) continue;
    if (quiet_until_.size() >= most_remembered) quiet_until_.clear();
    Time& quiet = quiet_until_[hash_of(*session.identity(), session.database(), keys[i])];
    if (client.now() < quiet) continue;
    quiet = client.now() + ttl / 20;
    due_[{session.identity(), session.database()}].emplace_back(keys[i]);
    waiting_bytes_ += cost_of(keys[i]);
    if (!timer_.running()) timer_.start(10ms);
  }
}

void Sliding::forget(const upstream::Identity& identity, int database, std::string_view key) {
  quiet_until_.erase(hash_of(identity, database, key));
}

void Sliding::flush() {
  for (auto& [reader, keys] : std::exchange(due_, {})) {
    jobs_.start(reader.first, reader.second,
                [this, keys = std::move(keys)](core::Job& job) { return renew(job, keys); });
  }
}

// One that fails is made up for at a later read.
net::Async<> Sliding::renew(core::Job& job, const std::vector<std::string>& keys) {
  constexpr std::size_t batch = 256;
  for (std::size_t first = 0; first < keys.size(); first += batch) {
    Commands commands;
    for (const std::string& key :
         std::span(keys).subspan(first, std::min(batch, keys.size() - first))) {
      waiting_bytes_ -= cost_of(key);
      const std::string ttl = std::to_string(proxy_.settings().rules.match(key).sliding_ttl / 1ms);
      commands.push_back(invalidation::eval(
          renew_lua,
          leases_.is_in_use()
              ? Strings{key, invalidation::lease_key(key), invalidation::life_key(key)}
              : Strings{key},
          std::array<std::string_view, 1>{ttl}));
      commands.back().fills = proxy_.topology().is_ready() && job.has_cached(key);
    }
    if (!proxy_.topology().is_ready()) continue;
    try {
      const core::Job::Replies replies = co_await job.try_all(commands);
      for (std::size_t i = 0; i < replies.size(); ++i) {
        if (resp::integer_of(replies[i]) == 1) ++renewals_;
        if (resp::integer_of(replies[i]) == -1)
          forget(job.identity(), job.database(), keys[first + i]);
      }
    } catch (const core::JobError&) {
      continue;
    }
  }
}

}  // namespace nearside::refill
