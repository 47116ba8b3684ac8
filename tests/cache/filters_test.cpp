// The small probabilistic parts: the bloom filter, admission and the hot key counter.
#include <random>

#include "nearside/cache/bloom.hpp"
#include "nearside/cache/store.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

struct Admitting {
  // As the proxy would.
  void read(const std::string& name) {
    const cache::Key key{1, 0, name, ""};
    if (cache::Entry* entry = store.find(key, now)) {
      store.record_hit(*entry);
      ++hits;
    } else if (const auto origin = store.admission().admit(key)) {
      store.insert(key, {.value = "v", .filled = now, .origin = *origin});
      ++fills;
    }
  }
  void write(const std::string& name) {
    store.erase_key(name, hash_bytes(name), {}, cache::Absence::invalidated);
  }

  void check_that_it_resumes() {
    for (int round = 0; round < 20; ++round) {
      hits = 0;
      for (int i = 0; i < 500; ++i) read(std::to_string(i));
    }
    CHECK(hits > 475);
  }

  cache::Store store{{.max_memory = 8 << 20}, config::Rules()};
  Time now = long_ago + 1h;
  int hits = 0;
  int fills = 0;
};

}  // namespace

TEST_CASE("a bloom filter has no false negatives and the false positives that it was sized for") {
  const double wanted = GENERATE(0.01, 0.001);
  constexpr int keys = 200'000;
  cache::Bloom bloom(keys, wanted, SIZE_MAX);
  std::mt19937_64 random(8);
  for (int i = 0; i < keys; ++i) bloom.add(random());
  random.seed(8);
  int lost = 0;
  int wrong = 0;
  int disagreements = 0;
  for (int i = 0; i < 2 * keys; ++i) {
    const std::uint64_t hash = random();
    const bool seems_present = bloom.may_contain(hash);
    (i < keys ? lost : wrong) += seems_present == (i < keys) ? 0 : 1;
    disagreements += seems_present == bloom.may_contain_portable(hash) ? 0 : 1;
  }
  CHECK(lost == 0);
  CHECK(disagreements == 0);
  CHECK(wrong == Approx(wanted * keys).epsilon(0.25));
  CHECK(bloom.memory() < (wanted == 0.01 ? 13U : 20U) * keys / 10);
}

TEST_CASE_METHOD(Admitting,
                 "filling stops for keys that are read once and goes on for popular ones") {
  for (int i = 0; i < 60'000; ++i) {
    if (i == 20'000) hits = fills = 0;
    read("once" + std::to_string(i));
    read("hot" + std::to_string(i / 10'000 * 100 + i % 100));
  }
  CHECK(fills < 40'000 / 12);
  CHECK(hits > 39'000);
  check_that_it_resumes();
}

TEST_CASE_METHOD(Admitting, "filling stops for keys that are rewritten as often as read") {
  std::mt19937 random(9);
  for (int i = 0; i < 80'000; ++i) {
    if (i == 40'000) fills = 0;
    const std::string name = std::to_string(random() % 500);
    random() % 2 == 0 ? read(name) : write(name);
  }
  CHECK(fills < 20'000 / 7);
  check_that_it_resumes();
}

}  // namespace nearside::test
