// The most read keys. Counts halve each minute.
#pragma once

#include <variant>

#include "nearside/insight/name_table.hpp"

namespace nearside::insight {

class HotKeys {
 public:
  struct Key {
    std::string name;
    std::uint64_t reads = 0;
  };

  void add(Owner owner, std::string_view name, std::uint64_t reads, Time now);
  std::vector<Key> top(std::size_t limit, const IsVisible& is_visible, Time now);

 private:
  void age(Time now);

  NameTable<std::monostate> table_{1024};
};

}  // namespace nearside::insight
