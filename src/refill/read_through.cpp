#include "nearside/refill/read_through.hpp"

#include <fmt/format.h>

#include "local_answer.hpp"
#include "nearside/base/log.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "refresh.hpp"

namespace nearside::refill {
namespace {

using namespace std::chrono_literals;
using core::Client;
using core::Job;
using core::JobError;
using core::Step;

// For the wait for a turn, the call, and the write.
std::int64_t lease_ms_for(const config::Loader& loader) {
  return (2 * loader.timeout + 1s) / 1ms;
}

}  // namespace

// The nils in one reply. The last of its workers to finish sends that.
struct ReadThrough::Gaps {
  core::Reply reply;
  bool is_mget;
  bool may_load;
  Strings values;                                         // encoded
  std::vector<std::pair<std::size_t, std::string>> open;  // places and keys, taken from the back
  std::size_t workers = 0;
  std::size_t bytes = 0;
  std::string error = {};
};

ReadThrough::ReadThrough(core::Proxy& proxy, Leases& leases, Fallback& fallback,
                         values::Values& values)
    : proxy_(proxy),
      leases_(leases),
      fallback_(fallback),
      values_(values),
      loads_(proxy.figures(), "loads", "Calls of a loader."),
      load_errors_(proxy.figures(), "load_errors", "Calls of a loader that failed."),
      loaders_(proxy.loop()),
      jobs_(proxy.job_tools()) {}

core::Interests ReadThrough::interest_in(const config::Rule& rule) const {
  return rule.loader || rule.fallback ? core::interest::hits | core::interest::reads : 0;
}

Step ReadThrough::run(Client& client, const command::Call& call, core::Next next) {
  const bool is_mget = call.kind == command::Kind::mget;

  if ((!is_mget && call.kind != command::Kind::get) || !core::runs_commands(client))
    return next(call);

  if (!is_mget && !call.options.are_given()) {
    const bool has_loader = proxy_.settings().rules.match(call.args[1]).loader.has_value();
    const auto [found, is_older] =
        answer_from_cache(proxy_, values_, client, call.args[1], true, has_loader);
    if (found.wait) return *found.wait;
    if (found.entry != nullptr) {
      if (const auto step = proxy_.reads().await_room(client, *found.entry, call)) return *step;
      proxy_.reads().count_hit(client, *found.entry);
      proxy_.reads().write_hit(client, *found.entry, call);
      if (!is_older) refresh_if_due(client, *found.entry);
      return Step::done;
    }
  }
  // A load would write the key, and so abort the client's own transaction.
  const bool may_load = !call.options.are_given() && !core::is_watching(client);
  Read read{{call.args.begin() + 1, call.args.end()}, is_mget, may_load};
  return next.then(call,
                   [this, read = std::move(read)](core::Reply reply, std::string_view outcome) {
                     fill_gaps(std::move(reply), outcome, read);
                   });
}

void ReadThrough::fill_gaps(core::Reply reply, std::string_view outcome, const Read& read) {
  const auto& [keys, is_mget, may_load] = read;
  Client& client = reply.client();
  const auto values = is_mget ? resp::elements_of(outcome) : std::vector{outcome};
  std::vector<std::pair<std::size_t, std::string>> open;
  std::size_t workers = 16;
  for (std::size_t i = values.size(); i-- > 0 && values.size() == keys.size();) {
    const config::Rule& rule = proxy_.settings().rules.match(keys[i]);
    if (rule.loader) workers = std::min(workers, rule.loader->concurrency);
    const bool loads = may_load && rule.loader;
    if (resp::is_null(values[i]) && (loads || rule.fallback)) open.emplace_back(i, keys[i]);
    if (!loads || !values[i].starts_with('$') || resp::is_null(values[i])) continue;
    const core::Peek found = proxy_.reads().peek_value(client, keys[i], true);
    if (const cache::Entry* entry = found.entry != nullptr ? found.entry : found.observed) {
      refresh_if_due(client, *entry);
    } else if (rule.refresh_ahead > 0 || rule.xfetch_beta > 0) {
      refresh(client.session(), {keys[i]});
    }
  }
  if (open.empty() || client.is_closing()) {
    reply.send(outcome);
    return;
  }

  workers = std::min(workers, open.size());
  const auto gaps = std::make_shared<Gaps>(Gaps{std::move(reply),
                                                is_mget,
                                                may_load,
                                                {values.begin(), values.end()},
                                                std::move(open),
                                                workers});
  for (std::size_t i = 0; i < workers; ++i) {
    jobs_.start(client.session().identity(), client.session().database(),
                [this, gaps](Job& job) { return work_on(job, *gaps); });
  }
}

net::Async<> ReadThrough::work_on(Job& job, Gaps& gaps) {
  while (!gaps.open.empty() && gaps.error.empty()) {
    const auto gap = std::move(gaps.open.back());
    gaps.open.pop_back();
    try {
      const std::optional<std::string> value = co_await resolve(job, gap.second, gaps);
      if (value) gaps.values[gap.first] = fmt::format("${}\r\n{}\r\n", value->size(), *value);
      gaps.bytes += gaps.values[gap.first].size();
      if (gaps.is_mget && gaps.bytes > proxy_.settings().limits.reply_backlog)
        gaps.error = "ERR nearside: the values are larger than limits.reply_backlog";
      if (gaps.is_mget && gaps.bytes > proxy_.budget().shares().largest_whole())
        gaps.error = proxy_.budget().reply_too_large();
    } catch (const std::exception& error) {
      // MGET gives a nil for a key of another type.
      if (!gaps.is_mget || !resp::is_wrong_type(error.what())) gaps.error = error.what();
    }
  }
  if (--gaps.workers > 0) co_return;
  const std::string head = gaps.is_mget ? fmt::format("*{}\r\n", gaps.values.size()) : "";
  gaps.reply.send(gaps.error.empty() ? fmt::format("{}{}", head, fmt::join(gaps.values, ""))
                                     : resp::error(gaps.error));
}

net::Async<std::optional<std::string>> ReadThrough::resolve(Job& job, const std::string& key,
                                                            const Gaps& gaps) {
  std::optional<std::string> older = co_await fallback_.read_older(job, key);
  const std::optional<config::Loader> loader = proxy_.settings().rules.match(key).loader;
  if (older || !loader || !gaps.may_load) co_return older;

  // There is time to take over from one holder that has died.
  const LeaseRequest request{key, lease_ms_for(*loader)};
  LeaseResult found = co_await leases_.fetch(job, request, read_clock() + 2ms * request.lease_ms,
                                             &gaps.reply.client());
  Loaded loaded{std::move(found.value)};
  if (found.state == LeaseResult::State::miss || found.state == LeaseResult::State::refresh) {
    Loaded fresh = co_await load(job, key, found.token);
    if (fresh.error.empty() || !loaded.body) loaded = std::move(fresh);
  } else if (found.state == LeaseResult::State::failed) {
    loaded.error = failure_in(found.lease);
  } else if (found.state == LeaseResult::State::timeout) {
    loaded.error = "loader: another caller holds the key's lease, and has not written it";
  }
  if (!loaded.error.empty()) loaded.body = co_await fall_back_on_copy(job, key, loaded.error);
  co_return std::move(loaded.body);
}

// Those who have waited for a load that fails share its error, so as not to try it one by one.
net::Async<Loaded> ReadThrough::load(Job& job, const std::string& key, const std::string& token) {
  const config::Rule rule = proxy_.settings().rules.match(key);
  Loaded loaded;
  loaded.error = "loader: it has been taken out of the settings";
  ++loads_;
  if (rule.loader) loaded = co_await loaders_.load(job.sleeper(), *rule.loader, key);
  if (!loaded.error.empty()) {
    ++load_errors_;
    log::warning(loaded.error);
    co_await leases_.release(job, key, token, failed_mark, 1000, loaded.error);
  } else if (loaded.body) {
    std::string stored = co_await values_.seal(job, key, *loaded.body);
    const TaggedWrite write{key, std::move(stored)};
    const Life life{.backup_ms = rule.stale_if_error / 1ms};
    co_await leases_.commit(job, write, life, token);
  } else {
    co_await leases_.release(job, key, token, absent_mark, rule.not_found_ttl / 1ms);
  }
  const Strings keys(1, key);
  if (loaded.error.empty()) co_await limit_older(job, keys, !loaded.body);
  co_return loaded;
}

// The copy is for a value that has expired. One that went before its time was deleted.
net::Async<std::string> ReadThrough::fall_back_on_copy(Job& job, const std::string& key,
                                                       std::string error) {
  const std::int64_t allowed_ms = proxy_.settings().rules.match(key).stale_if_error / 1ms;
  if (allowed_ms > 0) {
    Commands reads(1, invalidation::read_command({"GET", invalidation::life_key(key)}));
    reads.push_back(invalidation::read_command({"PTTL", invalidation::life_key(key)}));
    const Job::Replies replies = co_await job.run_all(reads);
    const std::string_view record = resp::text_of(replies[0]);
    const std::int64_t backup_ms = Life::parse(record).value_or(Life()).backup_ms;
    const std::int64_t age_ms = backup_ms - resp::integer_of(replies[1]).value_or(0);
    if (backup_ms > 0 && age_ms >= -Life::slack_ms && age_ms <= allowed_ms) {
      proxy_.forwarder().count_stale_reply();
      co_return co_await values_.open(job, key, std::string(record.substr(record.find('\n') + 1)));
    }
  }
  throw JobError("ERR nearside: " + error);
}

void ReadThrough::refresh_if_due(Client& client, const cache::Entry& entry) {
  if (entry.is_nil || !proxy_.coherence().rule_of(entry).loader) return;
  const RefreshNeed need = judge_hit(proxy_, entry, client.now());
  if (!need.asks_redis) return;
  LeaseRequest request{.key = std::string(entry.name()), .refresh_below_ms = need.refresh_below_ms};
  postpone_refresh(proxy_, entry, client.now());
  refresh(client.session(), std::move(request));
}

// It gives way to loads that somebody waits for.
void ReadThrough::refresh(const core::Session& session, LeaseRequest request) {
  constexpr std::size_t most_refreshes = 256;
  const config::Loader& loader = *proxy_.settings().rules.match(request.key).loader;
  if (refreshes_ == most_refreshes || !loaders_.has_room(loader)) return;
  request.lease_ms = lease_ms_for(loader);
  ++refreshes_;
  jobs_.start(session.identity(), session.database(),
              [this, request = std::move(request)](Job& job) -> net::Async<> {
                try {
                  const LeaseResult found = co_await leases_.fetch(job, request, long_ago, nullptr);
                  if (!found.token.empty()) co_await load(job, request.key, found.token);
                } catch (const std::exception& error) {
                  log::debug(fmt::format("cannot refresh a key: {}", error.what()));
                }
                --refreshes_;
              });
}

}  // namespace nearside::refill
