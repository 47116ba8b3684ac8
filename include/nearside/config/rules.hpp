// How keys are treated, by prefix.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "nearside/base/clock.hpp"
#include "nearside/config/http_url.hpp"

namespace nearside::config {

// In order of strength.
enum class Consistency : std::uint8_t { ttl, bounded, causal, strict };
inline constexpr std::array<std::string_view, 4> consistency_names{"ttl", "bounded", "causal",
                                                                   "strict"};

inline std::string_view name_of(Consistency consistency) {
  return consistency_names[static_cast<std::size_t>(consistency)];
}

// In order of caution.
enum class Mode : std::uint8_t { serve, observe, off };
inline constexpr std::array<std::string_view, 3> mode_names{"serve", "observe", "off"};

inline std::string_view name_of(Mode mode) {
  return mode_names[static_cast<std::size_t>(mode)];
}

enum class ReadFrom : std::uint8_t { primary, replica, nearest };

enum class Priority : std::uint8_t { low, normal, high, critical };
inline constexpr std::array<std::string_view, 4> priority_names{"low", "normal", "high",
                                                                "critical"};

// A rule that inherits one of these two has the same one as the rule that set it, not a copy.

struct Share {
  std::string prefix = {};  // of the rule that set it
  std::size_t max_memory = 0;
  std::size_t max_entries = 0;

  bool is_set() const { return max_memory != 0 || max_entries != 0; }
  bool operator==(const Share&) const = default;
};

struct Bloom {
  std::string prefix = {};  // of the rule that set it
  bool enabled = false;
  std::size_t expected_keys = 100'000;
  double false_positives = 0.01;

  bool operator==(const Bloom&) const = default;
};

// Their numbers are stored.
enum class Compression : std::uint8_t { none = 0, lz4 = 1, zstd = 2, gzip = 3 };

enum class Durability : std::uint8_t { immediate, deferred, eventual };
inline constexpr std::array<std::string_view, 3> durability_names{"immediate", "deferred",
                                                                  "eventual"};

struct Fallback {
  std::string prefix;  // of the rule that set it
  std::string older;
};

struct AdaptiveTtl {
  double multiplier = 20;
  Duration min = std::chrono::seconds(10);
  Duration max = std::chrono::hours(24);
};

struct Loader {
  HttpUrl url;  // with {key} in its target
  Duration timeout = std::chrono::seconds(1);
  std::size_t concurrency = 16;
  std::size_t max_size = 1 << 20;
  std::string ca_file = {};

  bool operator==(const Loader&) const = default;
};

struct Rule {
  // Under fallback_prefix.
  std::optional<std::string> older_name(std::string_view key) const;

  bool serves() const { return mode_in_force == Mode::serve; }
  bool is_off() const { return mode_in_force == Mode::off; }
  bool fills() const { return cache && !is_off(); }
  bool needs_tracking() const { return consistency != Consistency::ttl; }
  Duration life_of(bool is_nil) const {
    return is_nil ? std::min(max_age, not_found_ttl) : max_age;
  }  // of an entry
  bool may_read_replica() const { return read_from != ReadFrom::primary; }
  bool has_codec() const { return encrypt || compress != Compression::none; }

  bool keeps_copies() const { return loader && stale_if_error > Duration::zero(); }
  bool follows_deletes() const { return del_invalidates || fallback; }
  // Whether what was cached under the other rule can stay under this one.
  bool has_same_entries(const Rule& other) const;

  std::string prefix;
  bool cache = true;
  Mode mode = Mode::serve;
  Mode mode_in_force = Mode::serve;  // see Rules::limit_mode()
  Consistency consistency = Consistency::causal;
  Duration max_age = std::chrono::minutes(5);
  Duration not_found_ttl = std::chrono::seconds(30);
  Duration stale_if_error{};
  ReadFrom read_from = ReadFrom::primary;
  Priority priority = Priority::normal;
  Share share = {};
  Bloom bloom = {};
  bool warm = false;
  bool del_invalidates = false;
  Duration ttl{};
  double ttl_jitter = 0;
  Duration sliding_ttl{};
  std::optional<Fallback> fallback = {};
  double refresh_ahead = 0;
  double xfetch_beta = 0;
  std::optional<AdaptiveTtl> adaptive_ttl = {};
  std::optional<Loader> loader = {};
  bool persist = true;
  Compression compress = Compression::none;
  std::size_t compress_above = 1 << 10;
  bool encrypt = false;
  Durability durability = Durability::immediate;
};

class Rules {
 public:
  explicit Rules(Rule base = {}) : rules_{std::move(base)} {}

  // The rule with the longest prefix that `key` starts with.
  const Rule& match(std::string_view key) const;

  std::uint16_t index_of(const Rule& rule) const {
    return static_cast<std::uint16_t>(&rule - rules_.data());
  }

  std::uint16_t index_for(std::string_view key) const { return index_of(match(key)); }

  // The rule for exactly this prefix. A new one starts as a copy of the rule that it narrows.
  Rule& add(std::string_view prefix);

  // No rule's mode in force is bolder than this.
  void limit_mode(Mode limit);
  Mode mode_limit() const { return mode_limit_; }
  // Of the modes in force.
  Mode boldest_mode() const { return boldest_; }
  Mode most_cautious_mode() const { return most_cautious_; }

  // Longest prefix first. The last one is always "".
  const std::vector<Rule>& all() const { return rules_; }

 private:
  std::vector<Rule> rules_;
  Mode mode_limit_ = Mode::serve;
  Mode boldest_ = Mode::serve;
  Mode most_cautious_ = Mode::serve;
};

}  // namespace nearside::config
