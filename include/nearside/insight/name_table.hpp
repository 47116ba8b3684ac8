// The names that weigh most, in a table of fixed size.
#pragma once

#include <algorithm>
#include <array>
#include <string>
#include <vector>

#include "nearside/base/clock.hpp"
#include "nearside/base/hash.hpp"
#include "nearside/insight/owner.hpp"

namespace nearside::insight {

template <typename Facts>
class NameTable {
 public:
  struct Row {
    std::string name;
    Owner owner;
    std::uint64_t weight = 0;  // 0 for an empty row
    Facts facts = {};
  };

  explicit NameTable(std::size_t rows) : buckets_(rows / ways) {}

  // The name's row, or else the lightest row in its bucket.
  std::pair<Row&, bool> find(Owner owner, std::string_view name) {
    auto& bucket = buckets_[hash_bytes(name, owner.user) % buckets_.size()];
    for (Row& row : bucket) {
      if (row.weight > 0 && row.owner == owner && row.name == name) return {row, true};
    }
    return {*std::ranges::min_element(bucket, {}, &Row::weight), false};
  }

  // A name without a row wears the lightest one down, and takes its place when that reaches zero.
  // Null until then.
  Row* add(Owner owner, std::string_view name, std::uint64_t weight) {
    const auto [row, is_own] = find(owner, name);
    if (!is_own && row.weight > weight) {
      row.weight -= weight;
      return nullptr;
    }
    if (!is_own) row = {std::string(name), owner};
    row.weight += weight;
    return &row;
  }

  // Calls `halve` with each row and the number of half-lives that have passed, if any has.
  template <typename Halve>
  void age(Time now, Duration half_life, Halve halve) {
    if (now - aged_ < half_life) return;
    const auto times = static_cast<unsigned>(std::min<std::int64_t>((now - aged_) / half_life, 63));
    aged_ = now;
    for (auto& bucket : buckets_) {
      for (Row& row : bucket) halve(row, times);
    }
  }

  std::vector<const Row*> rows(const IsVisible& is_visible) const {
    std::vector<const Row*> found;
    for (const auto& bucket : buckets_) {
      for (const Row& row : bucket) {
        if (row.weight > 0 && is_visible(row.owner)) found.push_back(&row);
      }
    }
    return found;
  }

 private:
  static constexpr std::size_t ways = 4;

  std::vector<std::array<Row, ways>> buckets_;
  Time aged_ = long_ago;
};

// Keeps the `limit` heaviest items, heaviest first, and equal ones by name.
template <typename Item, typename Weigh>
void keep_heaviest(std::vector<Item>& items, std::size_t limit, Weigh weigh) {
  std::ranges::sort(items, [&](const Item& a, const Item& b) {
    const std::uint64_t first = std::invoke(weigh, a);
    const std::uint64_t second = std::invoke(weigh, b);
    return first != second ? first > second : a.name < b.name;
  });
  items.resize(std::min(items.size(), limit));
}

}  // namespace nearside::insight
