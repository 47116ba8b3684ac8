// The bloom filters of the keys that exist on one primary, in any database: one for each rule that
// sets `bloom`. They are sound only while they have seen every write. So the feed starts first, the
// scan follows, and any gap in the feed discards them.
#pragma once

#include "nearside/cache/bloom.hpp"
#include "nearside/upstream/key_feed.hpp"
#include "nearside/upstream/key_scan.hpp"

namespace nearside::upstream {

// Which rules have which filter.
class FilterPlan {
 public:
  explicit FilterPlan(const config::Rules& rules);

  std::optional<std::size_t> filter_for(std::string_view key) const;
  const std::vector<config::Bloom>& filters() const { return filters_; }
  const std::vector<std::string>& prefixes() const { return prefixes_; }  // none overlaps another

 private:
  const config::Rules* rules_;
  std::vector<config::Bloom> filters_;
  std::vector<std::optional<std::size_t>> of_rule_;
  std::vector<std::string> prefixes_;
};

// Calls its argument with the hash of each key that an unanswered own write names.
using WritesInFlight = std::function<void(const std::function<void(std::uint64_t)>&)>;

class NodeFilters {
 public:
  // `shards` is how many primaries share the expected keys.
  NodeFilters(Node& node, const Login& login, const FilterPlan& plan, std::size_t shards,
              WritesInFlight writes);

  void tick(Time now);
  void rebuild(std::string_view reason);  // in the background; the present filters serve meanwhile

  void add(std::size_t filter, std::uint64_t hash);
  // True only if the key did not exist at `barrier`, or at some later time.
  bool excludes(std::size_t filter, std::uint64_t hash, Time barrier);
  void note_absent(std::size_t filter, std::uint64_t hash);  // Redis has said so

  bool is_ready() const { return !live_.empty(); }
  Time scanned_from() const { return scanned_from_; }  // the scan behind the live filters began
  Time live_since() const { return live_since_; }      // it ended
  const std::string& refusal() const {
    return feed_.refusal().empty() ? scan_refusal_ : feed_.refusal();
  }
  const Login& login() { return feed_.connection().login(); }
  std::size_t keys() const;
  std::size_t memory() const;

 private:
  void discard();
  void delay_scan();
  void start_scan(Time now);
  void allocate(std::size_t keys_in_server);
  void finish_scan(const std::string& error);
  std::string_view wear() const;
  bool is_worn() const;
  std::size_t wear_threshold() const;
  void log_progress(std::string_view what) const;

  const FilterPlan& plan_;
  std::size_t shards_;
  WritesInFlight writes_in_flight_;
  KeyFeed feed_;
  std::string scan_refusal_;

  std::vector<cache::Bloom> live_;
  Time scanned_from_ = long_ago;
  Time live_since_ = long_ago;
  std::uint64_t excluded_ = 0;
  std::uint64_t wrongly_kept_ = 0;        // reads
  std::optional<cache::Bloom> suspects_;  // the distinct keys of those
  std::size_t patience_ = 1;              // it doubles when a rebuild for wear has not helped

  std::vector<cache::Bloom> building_;
  std::shared_ptr<KeyScan> scan_;
  std::string reason_;  // for the next scan; empty if none is due
  Time scan_began_ = long_ago;
  Time next_scan_ = long_ago;
  Time logged_ = long_ago;
  std::vector<std::size_t> counted_;   // by the scan under way, for each filter
  std::vector<std::size_t> estimate_;  // of each filter's keys; empty before the first scan
};

}  // namespace nearside::upstream
