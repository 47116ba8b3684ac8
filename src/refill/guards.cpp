#include "nearside/refill/guards.hpp"

#include "nearside/proxy/proxy.hpp"
#include "nearside/refill/lease_scripts.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::refill {

Guards::Guards(core::Proxy& proxy)
    : proxy_(proxy), timer_(proxy.loop(), [this] { sweep(); }), jobs_(proxy.job_tools()) {}

std::shared_ptr<core::KeyWatch> Guards::add(const core::Job& job, const std::string& key,
                                            const std::string& token, Duration life) {
  constexpr std::size_t most_guards = 32'768;
  constexpr std::size_t longest_key = 1024;
  remove(token);
  if (key.size() > longest_key) return nullptr;
  if (by_token_.size() >= most_guards) remove(std::string(std::prev(ends_.end())->second));

  auto watch = std::make_shared<core::KeyWatch>(proxy_.key_watches(), key,
                                                [this, token] { on_change(token); });
  by_token_.emplace(token, Guard{job.shared_identity(), job.database(), key, watch,
                                 ends_.emplace(read_clock() + life, token)});
  if (!timer_.running()) timer_.start(std::chrono::seconds(1));
  return watch;
}

void Guards::expect_expiry(const std::string& token, Time when) {
  if (const auto found = by_token_.find(token); found != by_token_.end())
    found->second.value_expires = when;
}

bool Guards::remove(const std::string& token) {
  const auto removed = by_token_.extract(token);
  if (!removed) return true;
  ends_.erase(removed.mapped().end);
  return !removed.mapped().is_broken;
}

void Guards::on_change(const std::string& token) {
  const auto found = by_token_.find(token);
  if (found == by_token_.end()) return;
  Guard& guard = found->second;
  guard.is_broken = read_clock() < std::exchange(guard.value_expires, never);
  jobs_.start(guard.identity, guard.database,
              [this, token, key = guard.key](core::Job& job) { return settle(job, token, key); });
}

// If Redis cannot be told, the guard still refuses a write through this process.
net::Async<> Guards::settle(core::Job& job, std::string token, std::string key) {
  try {
    if (const Guard& guard = by_token_.at(token); !guard.is_broken) {
      Command look = invalidation::read_command({"EXISTS", key});
      look.watch = guard.watch;
      const std::string exists = co_await job.run(look);
      if (resp::integer_of(exists) == 0) co_return;
    }
    const Command revocation = revoke_lease(key, token);
    co_await job.run(revocation);
  } catch (const core::JobError&) {
    co_return;
  }
}

void Guards::sweep() {
  const Time now = read_clock();
  while (!ends_.empty() && ends_.begin()->first < now) remove(std::string(ends_.begin()->second));
  if (!ends_.empty()) timer_.start(std::chrono::seconds(1));
}

}  // namespace nearside::refill
