#include "nearside/cache/store.hpp"

#include <random>

#include "support/servers.hpp"

namespace nearside::test {
namespace {

using cache::Absence;
using config::Priority;

struct Reader {
  explicit Reader(const config::CacheSettings& settings, config::Rules its_rules = config::Rules())
      : rules(std::move(its_rules)), store(settings, rules) {}

  // As the proxy would. True for a hit.
  bool read(const std::string& name, std::size_t size = 100, const std::string& variant = "") {
    now += 1us;
    if (cache::Entry* entry = store.find({1, 0, name, variant}, now)) {
      store.record_hit(*entry);
      return true;
    }
    store.insert({1, 0, name, variant},
                 {std::string(size, 'v'), now, never, rules.index_of(rules.match(name))});
    return false;
  }
  void read_many(const std::string& prefix, int count) {
    for (int i = 0; i < count; ++i) read(prefix + std::to_string(i));
  }
  int held(const std::string& prefix, int count) {
    int found = 0;
    for (int i = 0; i < count; ++i)
      found += store.find({1, 0, prefix + std::to_string(i), ""}, now) != nullptr ? 1 : 0;
    return found;
  }
  int settle() {
    int slices = 0;
    for (; store.has_work(); ++slices) store.tend(now, [](const cache::Entry&) { return false; });
    return slices;
  }

  config::Rules rules;
  cache::Store store;
  Time now = long_ago + 1h;
};

}  // namespace

TEST_CASE("the store finds exactly what a map would") {
  using Whole = std::tuple<std::string, cache::Scope, std::uint16_t, std::string>;
  std::mt19937 random(3);
  Reader reader({.max_memory = 256 << 20});
  cache::Store& store = reader.store;
  std::map<Whole, std::string> model;
  for (int step = 0; step < 60'000; ++step) {
    // Names and variants run into each other: "1" + "11" is not "11" + "1".
    const std::string name = std::to_string(random() % 200) + std::string(random() % 3, '1');
    const std::string variant(random() % 4, '1');
    const cache::Key key{static_cast<cache::Scope>(random() % 3),
                         static_cast<std::uint16_t>(random() % 2), name, variant};
    const Whole whole{name, key.scope, key.command, variant};
    const auto choice = random() % 20'000;
    const auto scope = choice % 2 == 0 ? std::optional(key.scope) : std::nullopt;
    const auto in_scope = [&](const auto& item) {
      return !scope || std::get<1>(item.first) == scope;
    };
    if (choice < 9000) {
      model[whole] =
          std::to_string(step) + std::string(random() % (step / 10'000 % 2 == 0 ? 50 : 3000), 'v');
      store.insert(key, {model[whole], reader.now += 1us});
    } else if (choice < 9300) {
      const std::size_t erased = std::erase_if(model, [&](const auto& item) {
        return std::get<0>(item.first) == name && in_scope(item);
      });
      REQUIRE(store.erase_key(name, key.name_hash, scope, Absence::invalidated) == (erased > 0));
    } else if (choice < 9304) {
      store.clear(scope);
      std::erase_if(model, in_scope);
    } else if (choice < 9340) {
      store.tend(reader.now, [](const cache::Entry&) { return false; });
    } else {
      const cache::Entry* entry = store.find(key, reader.now);
      REQUIRE((entry != nullptr) == model.contains(whole));
      if (entry != nullptr) REQUIRE((entry->value() == model[whole]));
    }
  }
  reader.settle();
  CHECK(store.size() == model.size());
}

TEST_CASE("an entry ends at its deadline and leaves a reason") {
  Reader reader({});
  cache::Store& store = reader.store;
  const cache::Key key{1, 0, "k", ""};
  CHECK(store.departures().reason_for(key.name_hash) == Absence::cold);
  store.insert(key, {"v", reader.now, reader.now + 1s});
  CHECK(store.find(key, reader.now + 1s - 1ns) != nullptr);
  CHECK(store.find(key, reader.now + 1s) == nullptr);
  CHECK(store.departures().reason_for(key.name_hash) == Absence::expired);
}

TEST_CASE("an entry takes at most an eighth more than it needs") {
  for (std::size_t size = 48; size < 1 << 30; size += 1 + size / 97) {
    REQUIRE(cache::Arena::cost(size) >= size);
    REQUIRE(cache::Arena::cost(size) <= size + std::max<std::size_t>(size / 8, 7));
  }
}

TEST_CASE("the store keeps to its budget and its holes close as sizes shift") {
  std::mt19937 random(4);
  Reader reader({.max_memory = 4 << 20, .max_entry_size = 64 << 10});
  for (int i = 0; i < 90'000; ++i) {
    reader.read(std::to_string(random() % 60'000), i / 30'000 == 1 ? random() % 8000 : 60);
    if (reader.store.memory() > 4 << 20 || reader.store.footprint() > 5 << 20)
      FAIL("over budget at " << i);
  }
  CHECK(reader.store.memory() > 3 << 20);
  CHECK_FALSE(reader.store.insert({1, 0, "big", ""}, {std::string(65 << 10, 'v'), reader.now}));

  reader.store.set_ceiling(1 << 20);
  reader.settle();
  CHECK(reader.store.memory() <= 1 << 20);
  CHECK(reader.store.footprint() < 2 << 20);

  Reader few({.max_entries = 3});
  few.read_many("k", 10);
  CHECK(few.store.size() == 3);
  CHECK(few.store.departed(cache::Absence::evicted) == 7);
}

TEST_CASE("dropping many entries takes effect at once and is done in slices") {
  Reader reader({});
  for (int i = 0; i < 20'000; ++i) reader.read("hash", 10, std::to_string(i));
  SECTION("all") {
    reader.store.clear(std::nullopt);
  }
  SECTION("one key's") {
    reader.store.erase_key("hash", hash_bytes("hash"), std::nullopt, Absence::invalidated);
  }
  CHECK(reader.store.size() > 15'000);
  CHECK_FALSE(reader.read("hash", 10, "19999"));
  CHECK(reader.settle() > 10);
  CHECK(reader.store.size() == 1);
  CHECK(reader.read("hash", 10, "19999"));
}

TEST_CASE("a share is both a cap and a guarantee") {
  config::Rules rules;
  rules.add("mine:").share = {"mine:", 100 << 10};
  rules.add("mine:too:");
  rules.add("few:").share = {"few:", 0, 10};
  rules.add("vital:").priority = Priority::critical;
  Reader reader({.max_memory = 1 << 20}, rules);
  reader.read_many(GENERATE("flood:", "vital:"), 10'000);
  reader.read_many("mine:", 2000);
  reader.read_many("mine:too:", 2000);
  reader.read_many("few:", 50);
  const int few = reader.held("few:", 50);
  CHECK((few == 10 ||
         reader.held("vital:", 10'000) > 0));  // a cap on entries yields to critical ones
  const int mine = reader.held("mine:", 2000) + reader.held("mine:too:", 2000);
  CHECK(mine == Approx((100 << 10) / 180.0).epsilon(0.05));

  reader.read_many("more:", 20'000);
  reader.read_many("vital:", 20'000);
  CHECK(reader.held("mine:", 2000) + reader.held("mine:too:", 2000) == mine);
  CHECK(reader.held("few:", 50) == few);
  CHECK(reader.store.memory() <= 1 << 20);
}

TEST_CASE("lower priorities go first and critical entries last") {
  config::Rules rules;
  rules.add("low:").priority = Priority::low;
  rules.add("high:").priority = Priority::high;
  rules.add("vital:").priority = Priority::critical;
  rules.add("capped:").share = {"capped:", 0, 1'000'000};
  Reader reader({.max_entries = 300}, rules);
  for (const char* prefix : {"vital:", "high:", "plain:"}) reader.read_many(prefix, 100);
  reader.read_many("low:", 1000);
  CHECK(reader.held("plain:", 100) == 99);
  reader.read_many("flood:", 1000);
  CHECK(reader.held("high:", 100) == 100);
  reader.read_many("capped:", 1000);
  CHECK(reader.held("high:", 100) == 0);
  CHECK(reader.held("vital:", 100) == 100);
  CHECK(reader.store.size() == 300);
}

}  // namespace nearside::test
