#include "nearside/snapshot/snapshot_loader.hpp"

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/coherence/single_reads.hpp"
#include "nearside/net/promise.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/downgrade.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::snapshot {
namespace {

using namespace std::chrono_literals;

// The key, if the request is a cacheable read of one that the rules still allow for.
std::optional<std::string> key_to_restore(const config::Rules& rules, const std::string& bytes) {
  resp::Request request;
  if (resp::RequestScanner().scan(bytes, {}, request) != resp::Scan::complete ||
      request.args.empty() || request.bytes != bytes) {
    return std::nullopt;
  }
  const command::Call call = command::classify(request.args, request.bytes);
  if (!call.has(command::flag::cacheable) || call.keys.size() != 1 ||
      call.kind == command::Kind::mget)
    return std::nullopt;
  const config::Rule& rule = rules.match(call.keys[0]);
  return rule.cache && rule.persist ? std::optional(std::string(call.keys[0])) : std::nullopt;
}

}  // namespace

SnapshotLoader::SnapshotLoader(core::Proxy& proxy) : proxy_(proxy), jobs_(proxy.job_tools()) {
  const config::Settings& settings = proxy.settings();
  try {
    if (!std::filesystem::exists(settings.snapshot.file)) return;
    for (SavedEntry& entry : read_snapshot(settings.snapshot.file, settings.encryption.all(),
                                           settings.snapshot.max_age, settings.cache.max_memory)) {
      if (!key_to_restore(settings.rules, entry.request)) continue;
      Entries& its = by_user_[entry.user];
      auto place = std::pair(entry.database, std::move(entry.request));
      its.emplace(std::move(place), std::move(entry));
    }
  } catch (const std::runtime_error& error) {
    log::warning(fmt::format("skipping the snapshot {}: {}", printable(settings.snapshot.file),
                             error.what()));
  }
  jobs_.start(proxy.identities().initial(), 0, [this](core::Job& job) { return restore_all(job); });
}

bool SnapshotLoader::is_done() const {
  const upstream::Identity& identity = *proxy_.identities().initial();
  return identity.is_locked_out() || !by_user_.contains(identity.given_user());
}

const SavedEntry* SnapshotLoader::find_stale(const core::Client& client,
                                             const command::Call& call) const {
  if (has_begun() || !call.has(command::flag::cacheable) || call.keys.size() != 1 ||
      !client.is_idle() || client.session().identity() != proxy_.identities().initial() ||
      client.session().identity()->is_locked_out() || !proxy_.topology().is_unreachable()) {
    return nullptr;
  }
  const auto entries = by_user_.find(client.session().identity()->given_user());
  if (entries == by_user_.end()) return nullptr;
  std::vector<std::string_view> args(call.args.begin(), call.args.end());
  args[0] = call.spec->name;
  const auto found = entries->second.find({client.session().database(), resp::command(args)});
  if (found == entries->second.end()) return nullptr;

  const SavedEntry& entry = found->second;
  const Duration allowed =
      call.options.stale.value_or(proxy_.settings().rules.match(call.keys[0]).stale_if_error);
  const bool has_expired = entry.expires_ms != 0 && entry.expires_ms <= unix_ms();
  return has_expired || entry.known_ms + allowed / 1ms <= unix_ms() ? nullptr : &entry;
}

core::Step SnapshotLoader::run(core::Client& client, const command::Call& call, core::Next next) {
  const SavedEntry* entry = find_stale(client, call);
  if (entry == nullptr) return next(call);
  proxy_.forwarder().count_stale_reply();
  resp::write_reply(client.out(), entry->reply, call.shape, client.session().protocol());
  return core::Step::done;
}

// Once Redis has been reached, a write may have passed, so nothing is served from here any more.
net::Async<> SnapshotLoader::restore_all(core::Job& job) {
  const Time deadline = read_clock() + proxy_.settings().snapshot.max_age;
  while (!by_user_.empty() && read_clock() < deadline) {
    if (proxy_.topology().is_ready() && !std::exchange(has_begun_, true))
      proxy_.stages().reconsider();
    for (const auto& identity : proxy_.identities().all()) {
      const auto found = by_user_.find(identity->given_user());
      if (found == by_user_.end() || !proxy_.topology().is_ready() || !identity->was_accepted())
        continue;
      job.use_identity(identity);
      const std::size_t count = found->second.size();
      co_await restore(job, found->second);
      by_user_.erase(found);
      log::info(fmt::format("fetched {} entries of the snapshot anew", count));
    }
    if (!proxy_.topology().is_ready()) proxy_.topology().wait(job.sleeper().task());
    co_await job.sleeper().sleep(read_clock() + 100ms);
  }
  by_user_.clear();
}

net::Async<> SnapshotLoader::restore(core::Job& job, Entries& entries) {
  constexpr std::size_t at_once = 256;
  while (!entries.empty() && proxy_.topology().is_ready()) {
    const auto answered = std::make_shared<net::Promise<bool>>();
    std::shared_ptr<void> token(
        nullptr, [answered, &loop = proxy_.loop()](void*) { answered->give(loop, true); });
    for (std::size_t i = 0; i < at_once && !entries.empty(); ++i) {
      const auto entry = entries.extract(entries.begin());
      const auto& [database, request] = entry.key();
      const auto key = key_to_restore(proxy_.settings().rules, request);
      if (!key || (database != 0 && proxy_.topology().is_cluster())) continue;
      upstream::Lane& lane = core::lane_of_readers(proxy_.coherence(), proxy_.topology(),
                                                   job.identity(), database, *key);
      if (lane.caches(proxy_.settings().rules.match(*key)) && lane.node().is_available())
        proxy_.reads().fill_in_background(lane, proxy_.topology().slot_for(*key), request, token);
    }
    token.reset();
    co_await answered->await(job.sleeper());
  }
}

}  // namespace nearside::snapshot
