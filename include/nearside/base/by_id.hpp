// Orders pointers by the id() of what they point to. Their addresses would give another order in
// each run, and then a simulated run could not be repeated.
#pragma once

namespace nearside {

struct ById {
  bool operator()(const auto* a, const auto* b) const { return a->id() < b->id(); }
};

}  // namespace nearside
