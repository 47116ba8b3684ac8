#include "nearside/insight/big_keys.hpp"

namespace nearside::insight {
namespace {

BigKeys::Sizes larger_of(BigKeys::Sizes a, BigKeys::Sizes b) {
  return {std::max(a.request, b.request), std::max(a.reply, b.reply)};
}

}  // namespace

void BigKeys::add(Owner owner, std::string_view name, Sizes sizes, Time now) {
  age(now);
  const auto [row, is_own] = table_.find(owner, name);
  if (!is_own && row.weight >= sizes.larger()) return;
  if (!is_own) row = {std::string(name), owner};
  row.facts.latest = larger_of(row.facts.latest, sizes);
  row.weight = std::max(row.weight, sizes.larger());
}

void BigKeys::age(Time now) {
  table_.age(now, std::chrono::minutes(5), [](auto& row, unsigned periods) {
    row.facts = {{}, periods == 1 ? row.facts.latest : Sizes()};
    row.weight = row.facts.earlier.larger();
  });
}

std::vector<BigKeys::Key> BigKeys::top(std::size_t limit, const IsVisible& is_visible, Time now) {
  age(now);
  std::vector<Key> keys;
  for (const auto* row : table_.rows(is_visible))
    keys.push_back({row->name, larger_of(row->facts.latest, row->facts.earlier)});
  keep_heaviest(keys, limit, [](const Key& key) { return key.sizes.larger(); });
  return keys;
}

}  // namespace nearside::insight
