#include "nearside/cache/store.hpp"

#include <random>

#include "support/servers.hpp"

namespace nearside::test {
namespace {

using namespace std::chrono_literals;
using cache::Absence;

const Time start = long_ago + 1h;

// Reads a key as the proxy would. True for a hit.
bool read_through(cache::Store& store, const std::string& name, std::size_t size = 100) {
  if (cache::Entry* entry = store.find({1, 0, name, ""}, start)) {
    store.record_hit(*entry);
    return true;
  }
  store.insert({1, 0, name, ""}, std::string(size, 'v'), start, never);
  return false;
}

}  // namespace

TEST_CASE("the store finds exactly what a map would") {
  using Whole = std::tuple<std::string, cache::Scope, std::uint16_t, std::string>;
  std::mt19937 random(3);
  cache::Store store({});
  std::map<Whole, std::string> model;
  for (int step = 0; step < 20'000; ++step) {
    // Names and variants run into each other: "1" + "11" is not "11" + "1".
    const std::string name(random() % 4, '1');
    const std::string variant(random() % 4, '1');
    const cache::Key key{static_cast<cache::Scope>(random() % 3),
                         static_cast<std::uint16_t>(random() % 2), name, variant};
    const Whole whole{name, key.scope, key.command, variant};
    if (const auto choice = random() % 20; choice < 8) {
      store.insert(key, model[whole] = std::to_string(step), start, never);
    } else if (choice < 10) {
      const auto scope = choice == 8 ? std::optional(key.scope) : std::nullopt;
      const std::size_t erased = std::erase_if(model, [&](const auto& item) {
        return std::get<0>(item.first) == name && (!scope || std::get<1>(item.first) == scope);
      });
      REQUIRE(store.erase_key(name, key.name_hash, scope, Absence::invalidated) == erased);
    } else {
      const cache::Entry* entry = store.find(key, start);
      REQUIRE((entry != nullptr) == model.contains(whole));
      if (entry != nullptr) REQUIRE(entry->value() == model[whole]);
    }
    REQUIRE(store.size() == model.size());
  }
}

TEST_CASE("an entry ends at its deadline and leaves a reason") {
  cache::Store store({});
  const cache::Key key{1, 0, "k", ""};
  CHECK(store.departures().reason_for(key.name_hash) == Absence::cold);
  store.insert(key, "v", start, start + 1s);
  CHECK(store.find(key, start + 1s - 1ns) != nullptr);
  CHECK(store.find(key, start + 1s) == nullptr);
  CHECK(store.departures().reason_for(key.name_hash) == Absence::expired);
}

TEST_CASE("the store keeps to its budgets") {
  std::mt19937 random(4);
  cache::Store store({.max_memory = 256 << 10, .max_entry_size = 8 << 10});
  const std::size_t empty = store.memory();
  for (int i = 0; i < 30'000; ++i) {
    read_through(store, std::to_string(random() % 9000), i / 5000 % 2 == 0 ? 1 : random() % 8000);
    REQUIRE(store.memory() <= 256 << 10);
  }
  CHECK(store.memory() > 200 << 10);
  CHECK(store.insert({1, 0, "big", ""}, std::string(8 << 10, 'v'), start, never) == nullptr);
  store.erase_if([](const cache::Entry&) { return true; }, Absence::invalidated);
  CHECK(store.memory() < empty + (20 << 10));

  cache::Store few({.max_entries = 3});
  for (int i = 0; i < 10; ++i) read_through(few, std::to_string(i));
  CHECK(few.size() == 3);
  CHECK(few.evictions() == 7);
}

TEST_CASE("a scan does not push out the keys in use") {
  cache::Store store({.max_entries = 1000});
  for (int i = 0; i < 1500; ++i) read_through(store, "hot" + std::to_string(i % 500));
  for (int i = 0; i < 20'000; ++i) read_through(store, "scan" + std::to_string(i));
  int hits = 0;
  for (int i = 0; i < 500; ++i) hits += read_through(store, "hot" + std::to_string(i)) ? 1 : 0;
  CHECK(hits == 500);
}

}  // namespace nearside::test
