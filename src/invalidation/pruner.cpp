#include "nearside/invalidation/pruner.hpp"

#include <algorithm>
#include <numeric>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::invalidation {
namespace {

using namespace std::chrono_literals;
using core::Job;

constexpr std::size_t buckets_at_once = 8;
constexpr std::size_t members_per_bucket = 192;  // about two milliseconds of Redis's time

// Another sidecar may add to an agenda and then stop, so each is looked at this often.
constexpr Duration longest_rest = 1min;

// Members that fall due one after the other are gathered for this long.
constexpr Duration shortest_rest = 250ms;

// A key that lives on is checked ever more rarely: after 2 s, 16 s, 2 min, 17 min, then every 2 h.
// One that is gone, but has dependents, counts its rounds from here until they run out in two days.
constexpr int last_live_round = 4;
constexpr int first_gone_round = 8;

constexpr std::int64_t absent = -2;

std::int64_t wait_for(int round) {
  return first_check_ms << 3 * std::min(round, last_live_round);
}

struct Facts {
  bool is_hidden = false;        // from this login
  std::int64_t ttl_ms = absent;  // of the key, or of a claim or a lease on it
  std::int64_t dependents_ttl_ms = absent;
};

Verdict judge(Member member, const Facts& facts) {
  const int round = member.round();
  if (facts.is_hidden) return {std::move(member), true, absent, wait_for(1), round};
  if (facts.ttl_ms != absent) {
    const int next = round < first_gone_round ? std::min(round + 1, last_live_round) : 0;
    return {std::move(member), true, facts.ttl_ms, wait_for(next), next};
  }
  const int next = std::max(round + 1, first_gone_round);
  if (facts.dependents_ttl_ms == absent || next == Verdict::rounds) return {std::move(member)};
  return {std::move(member), true, facts.dependents_ttl_ms, wait_for(next - first_gone_round),
          next};
}

// A claim or a lease turns into its key in one step, so it is looked for first. A key whose node
// does not answer is taken to last another minute.
net::Async<std::vector<Verdict>> examine(Job& job, std::vector<Member> members) {
  Commands holds;
  Commands lives;
  const std::size_t each = job.topology().is_cluster() ? 2 : 1;
  for (const Member& member : members) {
    holds.push_back(read_command({"PTTL", lease_key(member.key)}));
    if (each == 2) holds.push_back(read_command({"PTTL", claim_key(member.key)}));
    lives.push_back(read_command({"PTTL", member.key}));
    lives.push_back(read_command({"PTTL", dependents_index(member.key)}));
  }
  const Job::Replies held = co_await job.try_all(holds);
  const Job::Replies ttls = co_await job.try_all(lives);

  const auto ttl_in = [](const std::string& reply) {
    return resp::integer_of(reply).value_or(60'000);
  };
  std::vector<Verdict> verdicts;
  for (std::size_t i = 0; i < members.size(); ++i) {
    Facts facts{ttls[2 * i].starts_with("-NOPERM"), ttl_in(ttls[2 * i]), ttl_in(ttls[2 * i + 1])};
    if (facts.ttl_ms != no_ttl) {
      facts.ttl_ms =
          std::max({facts.ttl_ms, ttl_in(held[each * i]), ttl_in(held[each * i + each - 1])});
    }
    verdicts.push_back(judge(std::move(members[i]), facts));
  }
  co_return verdicts;
}

std::vector<std::size_t> due_buckets(const std::array<Time, bucket_count>& due, Time now) {
  std::vector<std::size_t> buckets(bucket_count);
  std::iota(buckets.begin(), buckets.end(), 0);
  std::erase_if(buckets, [&](std::size_t bucket) { return due[bucket] > now; });
  std::ranges::sort(buckets, {}, [&](std::size_t bucket) { return due[bucket]; });
  buckets.resize(std::min(buckets.size(), buckets_at_once));
  return buckets;
}

}  // namespace

void Pruner::note_use(const core::Session& session, const Strings& indexes, std::int64_t ttl_ms) {
  const User user{session.identity()->given_user(), session.database()};
  const auto [found, is_new] = schedules_.try_emplace(user);
  Schedule& schedule = found->second;
  schedule.identity = session.identity();
  schedule.used = read_clock();
  const Time due = schedule.used + shortest_rest +
                   1ms * (ttl_ms == no_ttl ? first_check_ms : std::min(ttl_ms, first_check_ms));
  if (is_new) schedule.due.fill(due);
  for (const std::string& index : indexes) {
    Time& known = schedule.due[bucket_of(index)];
    if (due < known) proxy_.loop().wake(schedule.changed);
    known = std::min(known, due);
  }
  if (!is_new) return;
  jobs_.start(session.identity(), session.database(),
              [this, user](Job& job) { return run(job, user); });

  // A pruner keeps its login's connections open.
  constexpr std::size_t most_pruners = 32;
  if (schedules_.size() <= most_pruners) return;
  Schedule& idlest = std::ranges::min_element(schedules_, {}, [](const auto& item) {
                       return item.second.identity ? item.second.used : never;
                     })->second;
  idlest.identity.reset();
  proxy_.loop().wake(idlest.changed);
}

// It rests for as long as it has worked, and ends when the index is empty and no longer in use.
net::Async<> Pruner::run(Job& job, User user) {
  Schedule& schedule = schedules_.at(user);
  Time next_survey = read_clock() + longest_rest;
  Time rested = long_ago;
  while (schedule.identity) {
    job.use_identity(schedule.identity);
    const Time now = read_clock();
    const Time due = std::ranges::min(schedule.due);
    if (now >= next_survey) {
      if (due == never && now - schedule.used > longest_rest) break;
      for (Time& known : schedule.due) known = std::min(known, now);
      next_survey = now + longest_rest;
    } else if (now < std::max(due, rested)) {
      schedule.changed.add(job.sleeper().task());
      co_await job.sleeper().sleep(std::min(std::max(due, rested), next_survey));
    } else {
      try {
        co_await prune(job, schedule);
        rested = read_clock() + std::min<Duration>(read_clock() - now, 1s);
      } catch (const core::JobError& error) {
        const std::string_view cause = error.what();
        log::debug("cannot prune the tag index: " + printable(cause));
        if (cause.starts_with("NOAUTH") || cause.starts_with("WRONGPASS") ||
            resp::is_lack_of_rights(cause)) {
          break;
        }
        rested = read_clock() + 1s;
      }
    }
  }
  schedules_.erase(user);
}

net::Async<> Pruner::prune(Job& job, Schedule& schedule) {
  const Time began = read_clock();
  const std::vector<std::size_t> buckets = due_buckets(schedule.due, began);
  Commands takes;
  for (const std::size_t bucket : buckets) {
    takes.push_back(take_due(bucket));
    schedule.due[bucket] = began + 1s;  // if this fails, the others get their turn first
  }
  const Job::Replies agendas = co_await job.try_all(takes);

  Strings indexes;
  Commands reads;
  for (std::size_t i = 0; i < buckets.size(); ++i) {
    if (resp::is_error(agendas[i])) continue;
    const auto words = resp::scalars_of(agendas[i]);
    const std::int64_t wait_ms = parse_integer(words.at(1)).value_or(-1);
    // A write that was noted just now may not have reached Redis before the agenda was read.
    const Time soon = began - schedule.used < 1s ? began + 1ms * first_check_ms : never;
    const Time listed =
        wait_ms < 0 ? never : began + std::max<Duration>(1ms * wait_ms, shortest_rest);
    schedule.due[buckets[i]] = words.size() > 2 ? began : std::min(listed, soon);

    for (const std::string_view index : std::span(words).subspan(2)) {
      if (!is_index_in(buckets[i], index)) continue;
      indexes.emplace_back(index);
      reads.push_back(read_command({"ZRANGEBYSCORE", index, "-inf", words[0], "WITHSCORES", "LIMIT",
                                    "0", std::to_string(members_per_bucket / (words.size() - 2))}));
    }
  }

  const Job::Replies pages = co_await job.run_all(reads);
  std::vector<Member> members;
  for (std::size_t i = 0; i < indexes.size(); ++i)
    read_members(indexes[i], resp::scalars_of(pages[i]), members);
  const std::vector<Verdict> verdicts = co_await examine(job, std::move(members));
  const Commands settlements = settle(verdicts, 0s, indexes);
  co_await job.run_all(settlements);
  pruned_ += static_cast<std::uint64_t>(std::ranges::count(verdicts, false, &Verdict::stays));
  for (const std::string& agenda : agendas) core::throw_if_error(agenda);
}

}  // namespace nearside::invalidation
