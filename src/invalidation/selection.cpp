#include "selection.hpp"

#include <algorithm>

#include "nearside/base/text.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/upstream/key_scan.hpp"
#include "nearside/upstream/layout.hpp"

namespace nearside::invalidation {
namespace {

using broker::Selector;
using core::Job;
using Nodes = std::vector<std::shared_ptr<upstream::Node>>;

constexpr std::size_t keys_at_once = 512;

std::span<const std::string> batch_at(const Strings& all, std::size_t first) {
  return std::span(all).subspan(first, std::min(keys_at_once, all.size() - first));
}

// Another sidecar may have deleted some of the keys a moment ago, and the news be on its way.
void catch_up(Purge& purge) {
  purge.job().coherence().sync(read_clock());
}

Nodes primaries_of(const upstream::Topology& topology) {
  if (!topology.knows_all_primaries()) {
    throw core::JobError(
        "NOPERM nearside: not all primaries are known, since CLUSTER SLOTS is refused");
  }
  Nodes nodes;
  for (upstream::Node* node : topology.primaries()) nodes.push_back(node->shared_from_this());
  return nodes;
}

// One pass over the keyspace: what Redis is asked for, and what is done with each batch of names.
struct Sweep {
  std::string pattern;
  std::function<net::Async<>(Strings)> take;
};

net::Async<> scan_node(Purge& purge, std::shared_ptr<upstream::Node> node, const Sweep& sweep) {
  const std::string count = std::to_string(keys_at_once);
  std::string cursor = "0";
  do {
    Command scan = read_command({"SCAN", cursor, "MATCH", sweep.pattern, "COUNT", count});
    scan.node = node;
    const std::string reply = co_await purge.job().run(scan);
    const auto words = resp::scalars_of(reply);
    cursor = words.at(0);
    Strings names(words.begin() + 1, words.end());
    co_await sweep.take(std::move(names));
  } while (cursor != "0");
}

// Leases go first, then older names, then the keys. Deleting an index would leave its members
// outside it.
std::vector<Sweep> sweeps_for(Purge& purge, const std::string& pattern) {
  std::vector<Sweep> sweeps;
  sweeps.push_back({companions_pattern(pattern), [&](Strings names) -> net::Async<> {
                      std::erase_if(names, [&](const std::string& name) {
                        const auto key = key_of_companion(name);
                        return !key || !glob_matches(pattern, *key);
                      });
                      const Commands commands =
                          unlinks(names, purge.job().topology().is_cluster(), 0);
                      co_await purge.send_to_index(commands);
                    }});
  const std::string literal = pattern.substr(0, pattern.find_first_of("*?[\\"));
  for (const config::Rule& rule : purge.job().settings().rules.all()) {
    const bool may_match = rule.prefix.starts_with(literal) || literal.starts_with(rule.prefix);
    if (!rule.fallback || rule.fallback->prefix != rule.prefix || !may_match) continue;
    sweeps.push_back({upstream::pattern_for_prefix(rule.fallback->older),
                      [&, fallback = *rule.fallback](Strings names) -> net::Async<> {
                        std::erase_if(names, [&](const std::string& name) {
                          return is_own_key(name) ||
                                 !glob_matches(
                                     pattern, fallback.prefix + name.substr(fallback.older.size()));
                        });
                        co_await purge.unlink_exactly(names);
                      }});
  }
  sweeps.push_back({pattern, [&](Strings names) -> net::Async<> {
                      std::erase_if(names, is_own_key);
                      co_await purge.unlink_exactly(names);
                    }});
  return sweeps;
}

// The monitor would see a move only at its next look. A login that is refused has to rely on that.
net::Async<> look_for_moves(Job& job, const Nodes& nodes) {
  Commands commands;
  for (const auto& node : nodes)
    commands.push_back({resp::command({"CLUSTER", "NODES"}), "", node, command::flag::reads});
  const Time asked = read_clock();
  const Job::Replies replies = co_await job.try_all(commands);
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    if (resp::is_error(replies[i])) continue;
    job.topology().confirm_slots(*nodes[i],
                                 upstream::parse_settled_slots(resp::text_of(replies[i])), asked);
  }
}

// A key that moves to a node that has been scanned is missed, but a second pass finds it there.
net::Async<> scan_primaries(Purge& purge, const Sweep& sweep) {
  const upstream::Topology& topology = purge.job().topology();
  for (int pass = 0; pass < 2; ++pass) {
    co_await purge.job().await_topology();
    const Time began = read_clock();
    const Nodes nodes = primaries_of(topology);
    for (const auto& node : nodes) co_await scan_node(purge, node, sweep);
    if (topology.is_cluster()) co_await look_for_moves(purge.job(), nodes);
    if (!topology.has_moves_since(began)) break;
  }
}

// The agendas name every key that has dependents, whether or not it still exists.
net::Async<> drain_matching_dependents(Purge& purge, const std::string& pattern) {
  std::map<std::size_t, std::string> cursors;
  for (std::size_t bucket = 0; bucket < bucket_count; ++bucket) cursors[bucket] = "0";
  while (!cursors.empty()) {
    Commands commands;
    for (const auto& [bucket, cursor] : cursors) {
      commands.push_back(read_command({"ZSCAN", agenda_key(bucket), cursor, "MATCH",
                                       dependents_pattern(bucket, pattern), "COUNT", "64"}));
    }
    const Job::Replies replies = co_await purge.job().try_all(commands);
    if (!purge.check_access(replies)) break;

    Strings indexes;
    auto scan = cursors.begin();
    for (const std::string& reply : replies) {
      const auto words = resp::scalars_of(reply);
      for (std::size_t i = 1; i < words.size(); i += 2) indexes.emplace_back(words[i]);
      scan->second = words.at(0);
      scan = scan->second == "0" ? cursors.erase(scan) : std::next(scan);
    }
    co_await purge.drain(std::move(indexes));
  }
}

net::Async<> drop_local_values(Job& job, const std::string& pattern) {
  const auto scope = job.identity().find_local_scope(job.database());
  if (!scope) co_return;
  const auto matches = [&](const cache::Entry& entry) {
    return entry.scope() == *scope && glob_matches(pattern, entry.name());
  };
  cache::Store& store = job.coherence().store();
  for (std::size_t cursor = 0;;) {
    cursor = store.walk(cursor, read_clock(), matches, cache::Absence::invalidated);
    if (cursor == 0) break;
    job.loop().yield(job.sleeper().task());
    co_await job.sleeper().sleep();
  }
}

}  // namespace

net::Async<> purge_selection(Purge& purge, Selector selector, const Strings& args) {
  if (selector == Selector::key) {
    for (std::size_t first = 0; first < args.size(); first += keys_at_once) {
      co_await purge.revoke(batch_at(args, first));
      co_await purge.unlink(batch_at(args, first));
    }
    co_await purge_dependents(purge, args);
  } else if (selector == Selector::tag) {
    Strings indexes(args.size());
    std::ranges::transform(args, indexes.begin(), tag_index);
    co_await purge.drain(std::move(indexes));
  } else {
    for (const std::string& arg : args) {
      const std::string pattern =
          selector == Selector::prefix ? upstream::pattern_for_prefix(arg) : arg;
      co_await drop_local_values(purge.job(), pattern);
      for (const Sweep& sweep : sweeps_for(purge, pattern)) co_await scan_primaries(purge, sweep);
      co_await drain_matching_dependents(purge, pattern);
    }
  }
  catch_up(purge);
}

net::Async<> purge_dependents(Purge& purge, const Strings& keys) {
  for (std::size_t first = 0; first < keys.size(); first += keys_at_once)
    co_await purge.drain_dependents(batch_at(keys, first));
  catch_up(purge);
}

}  // namespace nearside::invalidation
