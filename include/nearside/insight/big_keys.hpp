// The keys with the largest requests and replies. One is forgotten five to ten minutes after it was
// last seen.
#pragma once

#include "nearside/insight/name_table.hpp"

namespace nearside::insight {

class BigKeys {
 public:
  struct Sizes {
    std::size_t request = 0;
    std::size_t reply = 0;

    std::size_t larger() const { return std::max(request, reply); }
  };
  struct Key {
    std::string name;
    Sizes sizes;
  };

  void add(Owner owner, std::string_view name, Sizes sizes, Time now);
  std::vector<Key> top(std::size_t limit, const IsVisible& is_visible, Time now);

 private:
  // The largest of this period, and of the one before.
  struct Facts {
    Sizes latest;
    Sizes earlier;
  };

  void age(Time now);

  NameTable<Facts> table_{512};
};

}  // namespace nearside::insight
