// The tables and models behind the explanations, without a server.
#include <cmath>
#include <random>

#include <fmt/format.h>

#include "nearside/insight/big_keys.hpp"
#include "nearside/insight/hit_curve.hpp"
#include "nearside/insight/traffic.hpp"
#include "support/catch.hpp"

namespace nearside::test {
namespace {

using namespace std::chrono_literals;
using insight::Event;

constexpr insight::Owner me{1};

bool is_mine(insight::Owner owner) {
  return owner == me;
}

struct Watched {
  void note(const std::string& key, Event event = Event::hit, insight::Owner owner = me) {
    now += 1us;
    if (traffic.takes_sample()) traffic.add(owner, key, event, now);
  }

  insight::Traffic traffic;
  Time now = long_ago + 1h;
};

// Gives the hit rate, and what the curve makes of the other sizes.
std::pair<double, insight::HitCurve::Rates> replay(const std::vector<int>& trace,
                                                   std::size_t memory) {
  const config::CacheSettings settings{.max_memory = memory};
  cache::Store store(settings, config::Rules());
  insight::HitCurve curve(settings, store);
  const std::string values(3000, 'v');
  double hits = 0;
  for (const int number : trace) {
    const std::string name = std::to_string(number);
    const cache::Key key{1, 0, name, {}};
    if (cache::Entry* entry = store.find(key, recent_time())) {
      ++hits;
      store.record_hit(*entry);
      if (curve.count_hit(key.name_hash)) curve.sample_hit(*entry, never);
      continue;
    }
    const std::size_t size = 500 + static_cast<std::size_t>(number) * 7919 % 2500;
    curve.on_miss(key);
    store.insert(key, {std::string_view(values).substr(0, size), read_clock()});
    curve.on_fill(key, size, never);
  }
  return {hits / static_cast<double>(trace.size()), curve.estimate().value()};
}

}  // namespace

TEST_CASE_METHOD(Watched, "hot keys stand out of a flood and fade") {
  for (int i = 0; i < 300'000; ++i) {
    note("flood" + std::to_string(i));
    if (i % 10 == 0) note("first");
    if (i % 40 == 0) note("second");
    note("another user's", Event::hit, {2});
  }
  const auto top = traffic.hot_keys().top(2, is_mine, now);
  REQUIRE(top.size() == 2);
  CHECK(top[0].name == "first");
  CHECK(top[0].reads == Approx(30'000).epsilon(0.3));
  CHECK(top[1].name == "second");
  CHECK(traffic.hot_keys().top(2, is_mine, now + 30min).empty());
}

TEST_CASE_METHOD(Watched, "prefixes are found at the depth where keys stop sharing them") {
  std::mt19937 random(1);
  for (int i = 0; i < 30'000; ++i) {
    for (int j = 0; j < 3; ++j)
      note(fmt::format("shop:user:{}:profile", random() % (1 + random() % 20)));
    note(fmt::format("shop:cart:{:x}", random()), Event::write);
    note(fmt::format("shop:cart:{:x}", random()), Event::miss);
    if (i % 2 == 0) note(fmt::format(":1:page/{}", random()));
    if (i % 4 == 0) note(fmt::format("sess_{:x}", random()));
    if (i % 16 == 0) note(fmt::format("item{}", random()));
    note("theirs:1", Event::hit, {2});
  }
  const auto top = traffic.prefixes().top(10, is_mine, now);
  std::vector<std::string> names;
  names.reserve(top.size());
  for (const auto& prefix : top) names.push_back(prefix.name);
  REQUIRE(names ==
          std::vector<std::string>{"shop:user:", "shop:cart:", ":1:page/", "sess_", "item"});
  CHECK(top[0].counts.reads() == Approx(90'000).epsilon(0.2));
  CHECK(top[0].counts.share_of_reads(Event::hit) == 1);
  CHECK(top[1].counts[Event::write] == Approx(30'000).epsilon(0.2));
  CHECK(top[1].counts.share_of_reads(Event::hit) == 0);
}

TEST_CASE("large keys outlast a flood of small ones, and are forgotten in time") {
  insight::BigKeys keys;
  const Time now = long_ago + 1h;
  keys.add(me, "large", {.request = 5000}, now);
  keys.add(me, "large", {.reply = 4000}, now);
  for (std::size_t i = 0; i < 20'000; ++i) keys.add(me, std::to_string(i), {.reply = i % 100}, now);
  const auto top = keys.top(1, is_mine, now + 6min);
  REQUIRE(top.size() == 1);
  CHECK(top[0].name == "large");
  CHECK(std::pair(top[0].sizes.request, top[0].sizes.reply) ==
        std::pair<std::size_t, std::size_t>(5000, 4000));
  CHECK(keys.top(1, is_mine, now + 12min).empty());
}

TEST_CASE("the hit curve foretells what other sizes get, from a sample of the keys") {
  std::vector<double> weights(40'000);
  for (std::size_t i = 0; i < weights.size(); ++i) weights[i] = std::pow(i + 1, -0.9);
  std::discrete_distribution<int> zipf(weights.begin(), weights.end());
  std::mt19937 random(1);
  std::vector<int> trace(150'000);
  for (int& key : trace) key = zipf(random);

  constexpr std::size_t memory = 6 << 20;
  const insight::HitCurve::Rates rates = replay(trace, memory).second;
  for (const std::size_t i : {0U, 2U, 3U}) {
    const auto other = static_cast<std::size_t>(insight::HitCurve::factors[i] * memory);
    CHECK(rates[i] == Approx(replay(trace, other).first).margin(0.03));
  }
  CHECK(rates[3] - rates[0] > 0.1);
}

}  // namespace nearside::test
