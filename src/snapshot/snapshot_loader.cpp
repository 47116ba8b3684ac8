#include "nearside/snapshot/snapshot_loader.hpp"

#include <algorithm>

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

std::uint32_t hash_of_request(int database, std::string_view request) {
  return static_cast<std::uint32_t>(hash_bytes(request, static_cast<std::uint64_t>(database)));
}

struct SavedRequest {
  int database;
  std::string bytes;
};
using Round = std::vector<SavedRequest>;  // they are fetched together

// A round is small enough that its replies take little memory, if they are as large as they were.
std::vector<Round> rounds_in(const SnapshotReader& reader, const Frame& frame,
                             const std::string& user) {
  constexpr std::size_t most_requests = 256;
  constexpr std::size_t most_bytes = 1 << 20;
  std::vector<Round> rounds;
  std::size_t bytes = 0;
  reader.read(frame, [&](const Frame&, const SavedEntry& entry) {
    if (entry.user != user) return;
    if (rounds.empty() || rounds.back().size() >= most_requests || bytes >= most_bytes) {
      rounds.emplace_back();
      bytes = 0;
    }
    rounds.back().push_back({entry.database, entry.request});
    bytes += entry.size();
  });
  return rounds;
}

// Gives the number of requests that the rules allow for.
net::Async<std::size_t> fetch_round(core::Proxy& proxy, core::Job& job, const Round& round) {
  const auto answered = std::make_shared<net::Promise<bool>>();
  std::shared_ptr<void> token(
      nullptr, [answered, &loop = proxy.loop()](void*) { answered->give(loop, true); });
  std::size_t count = 0;
  for (const auto& [database, request] : round) {
    const auto key = key_to_restore(proxy.settings().rules, request);
    if (!key || (database != 0 && proxy.topology().is_cluster())) continue;
    ++count;
    upstream::Lane& lane =
        core::lane_of_readers(proxy.coherence(), proxy.topology(), job.identity(), database, *key);
    if (lane.caches(proxy.settings().rules.match(*key)) && lane.node().is_available())
      proxy.reads().fill_in_background(lane, proxy.topology().slot_for(*key), request, token);
  }
  token.reset();
  co_await answered->await(job.sleeper());
  co_return count;
}

void warn_of_skipping(const config::Settings& settings, std::string_view what,
                      std::string_view why) {
  log::warning(fmt::format("skipping {} {}: {}", what, printable(settings.snapshot.file), why));
}

}  // namespace

SnapshotLoader::SnapshotLoader(core::Proxy& proxy, const store::Allowances& allowances)
    : proxy_(proxy), worker_(proxy.loop()), jobs_(proxy.job_tools()) {
  try {
    if (!proxy.loop().runtime().disk().exists(proxy.settings().snapshot.file)) return;
    scan(allowances);
  } catch (const std::runtime_error& error) {
    by_user_.clear();
    warn_of_skipping(proxy.settings(), "the snapshot", error.what());
  }
  jobs_.start(proxy.identities().initial(), 0, [this](core::Job& job) { return restore_all(job); });
}

// It notes no more entries than the cache could hold.
void SnapshotLoader::scan(const store::Allowances& allowances) {
  const config::Settings& settings = proxy_.settings();
  const std::string own_user = proxy_.identities().initial()->given_user();
  const std::size_t most_clues = allowances.small_index() / sizeof(Clue);
  std::size_t bytes = 0;
  const auto note = [&](const Frame& frame, const SavedEntry& entry) {
    if (bytes >= settings.cache.max_memory || !key_to_restore(settings.rules, entry.request))
      return;
    bytes += entry.size();
    Frames& frames = by_user_[entry.user];
    if (frames.empty() || frames.back().number != frame.number) frames.push_back(frame);
    if (entry.user == own_user && clues_.size() < most_clues)
      clues_.push_back({hash_of_request(entry.database, entry.request),
                        static_cast<std::uint32_t>(frames.size() - 1)});
  };
  reader_ = std::make_shared<SnapshotReader>(proxy_.loop().runtime().disk(), settings.snapshot.file,
                                             settings.encryption.all(), allowances.largest_read());
  if (const std::size_t too_large = reader_->scan(settings.snapshot.max_age, note); too_large > 0)
    warn_of_skipping(settings, "part of the snapshot",
                     fmt::format("{} of its frames are too large for limits.memory", too_large));
  std::ranges::sort(clues_, {}, &Clue::hash);
}

bool SnapshotLoader::is_done() const {
  const upstream::Identity& identity = *proxy_.identities().initial();
  return identity.is_locked_out() || !by_user_.contains(identity.given_user());
}

bool SnapshotLoader::may_serve_stale(const core::Client& client, const command::Call& call) const {
  return !has_begun() && call.has(command::flag::cacheable) && call.keys.size() == 1 &&
         client.is_idle() && client.session().identity() == proxy_.identities().initial() &&
         !client.session().identity()->is_locked_out() && proxy_.topology().is_unreachable();
}

std::shared_ptr<SnapshotLoader::Found> SnapshotLoader::look_up(const core::Client& client,
                                                               const command::Call& call) {
  std::vector<std::string_view> args(call.args.begin(), call.args.end());
  args[0] = call.spec->name;
  const SavedEntry wanted{client.session().identity()->given_user(), client.session().database(),
                          resp::command(args), ""};
  Frames frames;
  for (const Clue& clue : std::ranges::equal_range(
           clues_, hash_of_request(wanted.database, wanted.request), {}, &Clue::hash))
    frames.push_back(by_user_.at(wanted.user)[clue.frame]);

  auto found = std::make_shared<Found>();
  const auto saved = std::make_shared<std::optional<SavedEntry>>();
  if (frames.empty()) {
    found->give(proxy_.loop(), std::nullopt);
    return found;
  }
  ++searches_;
  worker_.post(
      [reader = reader_, frames, wanted, saved] {
        const auto compare = [&](const Frame&, const SavedEntry& entry) {
          if (entry.request == wanted.request && entry.database == wanted.database &&
              entry.user == wanted.user)
            *saved = entry;
        };
        for (const Frame& frame : frames) reader->read(frame, compare);
      },
      // If the file can no longer be read, the client gets the outage's error.
      [this, found, saved](const std::string& /*error*/) {
        --searches_;
        found->give(proxy_.loop(), std::move(*saved));
        proxy_.loop().wake(waiting_);
      });
  return found;
}

core::Step SnapshotLoader::run(core::Client& client, const command::Call& call, core::Next next) {
  constexpr std::size_t most_searches = 4;
  if (!may_serve_stale(client, call)) return next(call);
  const config::Rule& rule = proxy_.settings().rules.match(call.keys[0]);
  const Duration allowed = call.options.stale.value_or(rule.stale_if_error);
  if (allowed <= 0ms || !rule.serves()) return next(call);

  auto& found = client.attempt().get<std::shared_ptr<Found>>();
  if (!found && searches_ < most_searches) {
    const std::size_t largest =
        std::min(proxy_.settings().cache.max_entry_size, proxy_.budget().shares().largest_whole());
    if (const auto step = client.await_memory(largest)) return *step;
    found = look_up(client, call);
  }
  if (!found || !found->value) {
    (found ? found->waiting : waiting_).add(client.task());
    return core::Step::wait;
  }
  std::optional<SavedEntry>& entry = *found->value;
  if (entry && ((entry->expires_ms != 0 && entry->expires_ms <= unix_ms()) ||
                entry->known_ms + allowed / 1ms <= unix_ms()))
    entry.reset();
  if (!entry) return next(call);
  proxy_.forwarder().count_stale_reply();
  resp::write_reply(client.out(), entry->reply, call.shape, client.session().protocol());
  return core::Step::done;
}

// Once Redis has been reached, a write may have passed, so nothing is served from here any more.
net::Async<> SnapshotLoader::restore_all(core::Job& job) {
  const Time deadline = read_clock() + proxy_.settings().snapshot.max_age;
  while (!by_user_.empty() && read_clock() < deadline) {
    if (proxy_.topology().is_ready() && !std::exchange(has_begun_, true)) {
      clues_ = {};
      proxy_.stages().reconsider();
    }
    for (const auto& identity : proxy_.identities().all()) {
      const auto found = by_user_.find(identity->given_user());
      if (found == by_user_.end() || !proxy_.topology().is_ready() || !identity->was_accepted())
        continue;
      job.use_identity(identity);
      const std::size_t count = co_await restore(job, found->first, found->second);
      by_user_.erase(found);
      log::info(fmt::format("fetched {} entries of the snapshot anew", count));
    }
    if (!proxy_.topology().is_ready()) proxy_.topology().wait(job.sleeper().task());
    co_await job.sleeper().sleep(read_clock() + 100ms);
  }
  by_user_.clear();
  clues_ = {};
  reader_.reset();
}

net::Async<std::size_t> SnapshotLoader::restore(core::Job& job, const std::string& user,
                                                const Frames& frames) {
  const auto rounds = std::make_shared<std::vector<Round>>();
  std::size_t count = 0;
  for (const Frame& frame : frames) {
    std::function<std::string()> work = [reader = reader_, frame, user, rounds] {
      *rounds = rounds_in(*reader, frame, user);
      return "";
    };
    try {
      co_await worker_.run(job.sleeper(), std::move(work));
    } catch (const std::runtime_error& error) {
      warn_of_skipping(proxy_.settings(), "the rest of the snapshot", error.what());
      break;
    }
    for (const Round& round : *rounds) {
      if (!proxy_.topology().is_ready()) co_return count;
      count += co_await fetch_round(proxy_, job, round);
    }
  }
  co_return count;
}

}  // namespace nearside::snapshot
