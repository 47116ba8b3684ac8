#include "nearside/invalidation/purge.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::invalidation {
namespace {

using Replies = core::Job::Replies;

// Each call that it leads to takes Redis about a millisecond.
constexpr std::size_t batch = 256;

// Redis returns a small index whole, whatever the COUNT.
constexpr std::size_t most_scans_at_once = 32;

constexpr std::size_t most_held = 250'000;

}  // namespace

void Purge::drop_local_values(std::span<const std::string> keys) {
  const auto scope = job_.identity().find_local_scope(job_.database());
  if (!scope) return;
  cache::Store& store = job_.coherence().store();
  for (const std::string& key : keys)
    store.erase_key(key, hash_bytes(key), scope, cache::Absence::invalidated);
}

net::Async<> Purge::revoke(std::span<const std::string> keys) {
  co_await job_.await_topology();
  const Commands commands = revocations(keys, job_.topology().is_cluster());
  co_await send_to_index(commands);
}

net::Async<> Purge::send_to_index(const Commands& commands) {
  if (is_index_denied_) co_return;
  const Replies replies = co_await job_.try_all(commands);
  check_access(replies);
}

net::Async<> Purge::unlink(std::span<const std::string> keys) {
  drop_local_values(keys);
  co_await unlink_older(keys);
  co_await unlink_exactly(keys);
}

net::Async<> Purge::unlink_older(std::span<const std::string> keys) {
  Strings older;
  for (const std::string& key : keys) {
    if (auto name = job_.settings().rules.match(key).older_name(key))
      older.push_back(std::move(*name));
  }
  co_await unlink_exactly(older);
}

net::Async<> Purge::unlink_exactly(std::span<const std::string> keys) {
  co_await job_.await_topology();
  const Commands commands = unlinks(keys, job_.topology().is_cluster(), command::flag::writes);
  const Replies replies = co_await job_.try_all(commands);
  for (const std::string& reply : replies) {
    const std::int64_t count = resp::integer_of(reply).value_or(0);
    deleted_ += count;
    purged_ += static_cast<std::uint64_t>(count);
  }
  for (const std::string& reply : replies) core::throw_if_error(reply);
}

net::Async<> Purge::drain_dependents(std::span<const std::string> keys) {
  const std::vector<bool> is_parent = co_await find_parents(keys);
  Strings indexes;
  for (std::size_t i = 0; i < keys.size(); ++i) {
    if (is_parent[i]) indexes.push_back(dependents_index(keys[i]));
  }
  co_await drain(std::move(indexes));
}

net::Async<> Purge::drain(Strings indexes) {
  Level& top = levels_.emplace_back();
  for (std::string& index : indexes) top.scans.emplace_back(std::move(index));
  while (!levels_.empty()) {
    if (levels_.back().scans.empty()) {
      co_await leave_level();
    } else {
      std::vector<Member> page = co_await read_page(levels_.back().scans);
      co_await remove(std::move(page));
    }
  }
}

net::Async<std::vector<Member>> Purge::read_page(std::vector<IndexScan>& scans) {
  const auto some = std::span(scans).last(std::min(scans.size(), most_scans_at_once));
  Commands commands;
  for (const IndexScan& scan : some) commands.push_back(scan.next(batch / some.size()));
  const Replies replies = co_await job_.run_all(commands);

  std::vector<Member> members;
  for (std::size_t i = 0; i < some.size(); ++i) some[i].on_reply(replies[i], members);
  const auto first = scans.end() - std::ssize(some);
  scans.erase(std::remove_if(first, scans.end(), std::mem_fn(&IndexScan::is_done)), scans.end());
  co_return members;
}

// A key that is met again is deleted again, since this member may be from a later write of it.
net::Async<> Purge::remove(std::vector<Member> members) {
  Strings keys;
  Strings claims;
  for (const Member& member : members) {
    keys.push_back(member.key);
    if (job_.topology().is_cluster()) claims.push_back(claim_key(member.key));
  }
  const Commands ends = unlinks(claims, true, 0);
  co_await job_.run_all(ends);
  co_await revoke(keys);
  co_await unlink(keys);
  const std::vector<bool> is_parent = co_await find_parents(keys);

  Level below{{}, held_.size()};
  std::vector<Verdict> leaves;
  for (std::size_t i = 0; i < members.size(); ++i) {
    if (!is_parent[i]) {
      leaves.push_back({std::move(members[i])});
      continue;
    }
    const auto [open, is_new] = open_.try_emplace(keys[i], levels_.size());
    if (is_new) below.scans.emplace_back(dependents_index(keys[i]));
    if (!is_new) cycle_start_ = std::min(cycle_start_, open->second);
    held_.push_back(std::move(members[i]));
  }
  if (held_.size() > below.first_held) levels_.push_back(std::move(below));
  co_await release(std::move(leaves));
  if (held_.size() > most_held) {
    throw core::JobError(fmt::format("{} more than {} dependencies lie along one chain or cycle",
                                     too_deep, most_held));
  }
}

net::Async<std::vector<bool>> Purge::find_parents(std::span<const std::string> keys) {
  std::vector<bool> is_parent(keys.size());
  if (is_index_denied_) co_return is_parent;
  Commands commands;
  for (const std::string& key : keys)
    commands.push_back(read_command({"ZCARD", dependents_index(key)}));
  const Replies replies = co_await job_.try_all(commands);
  if (!check_access(replies)) co_return is_parent;
  for (std::size_t i = 0; i < keys.size(); ++i) is_parent[i] = resp::integer_of(replies[i]) > 0;
  co_return is_parent;
}

bool Purge::check_access(const Replies& replies) {
  for (const std::string& reply : replies) {
    if (!reply.starts_with("-NOPERM")) {
      core::throw_if_error(reply);
      continue;
    }
    job_.topology().home().warn_once(
        fmt::format("user '{}' may not read the keys nearside:*, so its invalidations do not "
                    "follow DEPENDS or end leases",
                    printable(job_.identity().user())));
    is_index_denied_ = true;
  }
  return !is_index_denied_;
}

// No part of a cycle is done until all of it is.
net::Async<> Purge::leave_level() {
  const std::size_t first_held = levels_.back().first_held;
  levels_.pop_back();
  if (levels_.size() > cycle_start_) co_return;
  cycle_start_ = SIZE_MAX;

  std::vector<Verdict> done;
  for (; held_.size() > first_held; held_.pop_back()) {
    open_.erase(held_.back().key);
    done.push_back({std::move(held_.back())});
  }
  co_await release(std::move(done));
}

// The pause keeps pruners off an index that is being emptied anyway.
net::Async<> Purge::release(std::vector<Verdict> verdicts) {
  for (std::size_t first = 0; first < verdicts.size(); first += batch) {
    const Commands commands =
        settle(std::span(verdicts).subspan(first, std::min(batch, verdicts.size() - first)),
               std::chrono::seconds(1));
    co_await job_.run_all(commands);
  }
}

}  // namespace nearside::invalidation
