#include <random>

#include "nearside/cache/store.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

using config::Policy;
using Trace = std::vector<unsigned>;

const Time now = long_ago + std::chrono::hours(1);

double hit_ratio(Policy policy, std::size_t entries, const Trace& trace) {
  cache::Store store({.max_memory = 4 << 20, .max_entries = entries, .policy = policy},
                     config::Rules());
  double hits = 0;
  for (const unsigned number : trace) {
    const std::string name = std::to_string(number);
    if (cache::Entry* entry = store.find({1, 0, name, ""}, now)) {
      store.record_hit(*entry);
      ++hits;
    } else {
      store.insert({1, 0, name, ""}, {"v", now});
    }
  }
  return hits / static_cast<double>(trace.size());
}

// Key n is read about as often as 1/n. With `shift`, new keys become the popular ones now and then.
Trace skewed(unsigned scan_every = 0, unsigned shift = 0) {
  std::mt19937 random(6);
  Trace trace(40'000);
  for (unsigned i = 0; i < trace.size(); ++i) {
    trace[i] = static_cast<unsigned>(std::exp(std::uniform_real_distribution(0.0, 10.0)(random)));
    if (shift != 0) trace[i] += i / shift * 100'000;
    if (scan_every != 0 && i % scan_every < scan_every / 3) trace[i] = 10'000'000 + i;
  }
  return trace;
}

}  // namespace

TEST_CASE("auto has a tenth fewer misses than a policy that does not weigh size", "[simulated]") {
  const std::string values(100'000, 'v');
  const auto misses = [&](Policy policy) {
    cache::Store store({.max_memory = 8 << 20, .policy = policy}, config::Rules());
    double count = 0;
    for (const unsigned key : skewed()) {
      const std::string name = std::to_string(key);
      if (cache::Entry* entry = store.find({1, 0, name, ""}, long_ago)) {
        store.record_hit(*entry);
        continue;
      }
      ++count;
      const auto size = static_cast<std::size_t>(100 * std::pow(1000, key * 7919 % 1000 / 1000.0));
      store.insert({1, 0, name, ""}, {std::string_view(values).substr(0, size), read_clock()});
    }
    return count;
  };
  CHECK(misses(Policy::automatic) < 0.9 * misses(Policy::s3fifo));
}

TEST_CASE("every policy keeps the contract") {
  const auto kind = GENERATE(Policy::automatic, Policy::fifo, Policy::lru, Policy::lfu, Policy::arc,
                             Policy::s3fifo, Policy::tinylfu);
  CAPTURE(static_cast<int>(kind));
  std::mt19937 random(7);
  cache::Arena arena;
  const auto policy = cache::make_policy(kind, arena);
  std::map<std::string, cache::Ref> held;
  const auto erase = [&](cache::Entry& entry) {
    const auto found = held.find(std::string(entry.name()));
    REQUIRE((found != held.end() && &arena.at(found->second) == &entry));
    policy->on_erase(entry);
    arena.free(found->second);
    held.erase(found);
  };
  // A victim is always an entry that it holds, whatever came before, down to the last one.
  for (int step = 0; step < 20'000; ++step) {
    const std::string name = std::to_string(random() % 600);
    const cache::Key key{1, 0, name, ""};
    const std::size_t capacity = step / 4000 % 2 == 0 ? 200 : 2;
    if (!held.contains(name)) {
      while (held.size() >= capacity) erase(policy->choose_victim());
      const std::string value(random() % 500, 'v');
      cache::Entry& entry =
          arena.at(held[name] = arena.allocate(cache::Entry::size_for(key, value)).value());
      entry.assign(key, value);
      policy->on_insert(entry);
    } else if (random() % 5 == 0) {
      erase(arena.at(held[name]));
    } else {
      policy->on_hit(arena.at(held[name]));
    }
    if (step % 100 == 0)
      arena.compact(SIZE_MAX, [&](cache::Ref from, cache::Ref to) {
        held[std::string(arena.at(from).name())] = to;
      });
  }
  while (!held.empty()) erase(policy->choose_victim());
  CHECK(policy->overhead() < 8 << 10);

  // It keeps what fits, and follows a change of fashion.
  Trace fits(20'000);
  for (unsigned i = 0; i < fits.size(); ++i) fits[i] = i % 100 + i / 5000 * 1000;
  CHECK(hit_ratio(kind, 150, fits) > 0.7);
}

TEST_CASE("the simple policies evict what their names say") {
  // Key 1 is the oldest and the most read; key 2 has gone unread the longest, then key 1.
  const auto keeps = [](Policy policy, Trace trace, unsigned key) {
    const double before = hit_ratio(policy, 3, trace) * static_cast<double>(trace.size());
    trace.push_back(key);
    return hit_ratio(policy, 3, trace) * static_cast<double>(trace.size()) > before + 0.5;
  };
  CHECK_FALSE(keeps(Policy::fifo, {1, 2, 3, 1, 4}, 1));
  CHECK(keeps(Policy::lru, {1, 2, 3, 1, 4}, 1));
  CHECK_FALSE(keeps(Policy::lru, {1, 1, 1, 1, 2, 3, 4}, 1));
  CHECK(keeps(Policy::lfu, {1, 1, 1, 1, 2, 3, 4}, 1));
}

TEST_CASE("the others resist scans and auto matches the best of LRU and S3-FIFO", "[simulated]") {
  for (const Policy policy : {Policy::arc, Policy::s3fifo, Policy::tinylfu}) {
    CHECK(hit_ratio(policy, 400, skewed(2000)) > hit_ratio(Policy::lru, 400, skewed(2000)) + 0.03);
  }
  Trace loop(40'000);
  for (unsigned i = 0; i < loop.size(); ++i) loop[i] = i % 600;
  for (const Trace& trace : {skewed(), skewed(2000), skewed(0, 8000), loop}) {
    // The hashes' seed moves a ratio by a few thousandths. The simulated world keeps it the same.
    CHECK(hit_ratio(Policy::automatic, 400, trace) >
          std::max(hit_ratio(Policy::lru, 400, trace), hit_ratio(Policy::s3fifo, 400, trace)) -
              0.005);
  }
}

}  // namespace nearside::test
