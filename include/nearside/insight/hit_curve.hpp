// Estimates the hit rate that a smaller or a larger cache would get.
//
// Four model caches run the real eviction policy on a fixed sample of the keys, each with that
// share of its memory (Waldspurger et al., "Cache Modeling and Optimization using Miniature
// Simulations", 2017). One has the real size. How the others' misses compare with its misses is
// then applied to the real count, which cancels most of the sample's bias.
#pragma once

#include <array>
#include <memory>

#include "nearside/cache/store.hpp"

namespace nearside::insight {

class HitCurve {
 public:
  static constexpr std::array<double, 4> factors{0.5, 1, 2, 4};  // of the cache's size
  using Rates = std::array<double, factors.size()>;

  HitCurve(const config::CacheSettings& settings, const cache::Store& store)
      : settings_(settings), store_(store) {}

  // If it is true, give the entry to sample_hit().
  bool count_hit(std::uint64_t name_hash) {
    ++counts_.hits;
    return name_hash < threshold_;
  }
  void sample_hit(const cache::Entry& entry, Time too_old);
  void on_miss(const cache::Key& key);
  void on_filter_hit() { ++counts_.hits; }
  void on_uncached_read() { ++counts_.uncached; }
  // The reply to a miss, whether or not the real cache keeps it. Without a size, it is a usual one.
  void on_fill(const cache::Key& key, std::optional<std::size_t> value_size, Time expires);
  void on_change(std::uint64_t name_hash) {
    if (name_hash < threshold_) erase(name_hash);
  }
  void on_clear(std::optional<cache::Scope> scope);
  void restart();

  // For each factor, over the last ten minutes or so. Nothing until there have been enough reads.
  std::optional<Rates> estimate() const;

 private:
  struct Counts {
    std::uint64_t hits = 0;
    std::uint64_t misses = 0;
    std::uint64_t uncached = 0;
    std::array<std::uint64_t, factors.size()> model_misses{};
  };

  void read(const cache::Key& key);
  void insert(const cache::Key& key, std::size_t size, Time expires, bool replaces);
  void erase(std::uint64_t name_hash);
  bool fits_store() const;
  void build_models();
  void age(Time now);

  const config::CacheSettings& settings_;
  const cache::Store& store_;
  std::array<std::unique_ptr<cache::Store>, factors.size()> models_;
  std::uint64_t threshold_ = 0;  // keys whose hash is below it are in the sample
  double shrink_ = 1;            // an entry's size is divided by this
  std::size_t budget_ = 0;       // of the real cache, when the models were built
  std::size_t max_entries_ = 0;
  double usual_size_ = 0;
  std::size_t fills_ = 0;
  Counts counts_;
  Time aged_ = long_ago;
};

}  // namespace nearside::insight
