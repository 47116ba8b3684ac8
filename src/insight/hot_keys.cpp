#include "nearside/insight/hot_keys.hpp"

#include <map>

namespace nearside::insight {

void HotKeys::add(Owner owner, std::string_view name, std::uint64_t reads, Time now) {
  age(now);
  table_.add(owner, name, reads);
}

void HotKeys::age(Time now) {
  table_.age(now, std::chrono::minutes(1), [](auto& row, unsigned times) { row.weight >>= times; });
}

std::vector<HotKeys::Key> HotKeys::top(std::size_t limit, const IsVisible& is_visible, Time now) {
  age(now);
  std::map<std::string, std::uint64_t> by_name;
  for (const auto* row : table_.rows(is_visible)) by_name[row->name] += row->weight;
  std::vector<Key> keys;
  keys.reserve(by_name.size());
  for (const auto& [name, reads] : by_name) keys.push_back({name, reads});
  keep_heaviest(keys, limit, &Key::reads);
  return keys;
}

}  // namespace nearside::insight
