// Turns what has been seen of the traffic into settings, as YAML.
#pragma once

#include "nearside/insight/hit_curve.hpp"
#include "nearside/insight/prefixes.hpp"

namespace nearside::admin {

struct Findings {
  std::vector<insight::Prefixes::Prefix> prefixes;
  std::optional<insight::HitCurve::Rates> rates;
  // Of the cache.
  std::size_t budget = 0;
  std::size_t memory = 0;
  std::size_t entries = 0;
  bool may_use_filter = false;  // the bloom filter would answer the caller's user
};

std::string format_advice(const config::Settings& settings, const Findings& findings);

}  // namespace nearside::admin
