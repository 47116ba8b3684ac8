#include "nearside/upstream/node_filters.hpp"

#include <numeric>

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/random.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

std::size_t with_room_to_grow(std::size_t keys) {
  return keys + keys * 3 / 10;
}

}  // namespace

FilterPlan::FilterPlan(const config::Rules& rules) : rules_(&rules) {
  for (const config::Rule& rule : rules.all()) {
    if (!rule.bloom.enabled || rule.is_off()) {
      of_rule_.emplace_back();
      continue;
    }
    const auto same = std::ranges::find(filters_, rule.bloom.prefix, &config::Bloom::prefix);
    of_rule_.emplace_back(static_cast<std::size_t>(same - filters_.begin()));
    if (same == filters_.end()) filters_.push_back(rule.bloom);
    // Longer prefixes come first, and a shorter one takes their place.
    std::erase_if(prefixes_,
                  [&](const std::string& longer) { return longer.starts_with(rule.prefix); });
    prefixes_.push_back(rule.prefix);
  }
}

std::optional<std::size_t> FilterPlan::filter_for(std::string_view key) const {
  return filters_.empty() ? std::nullopt : of_rule_[rules_->index_for(key)];
}

NodeFilters::NodeFilters(Node& node, const Login& login, const FilterPlan& plan, std::size_t shards,
                         WritesInFlight writes)
    : plan_(plan),
      shards_(shards),
      writes_in_flight_(std::move(writes)),
      feed_(node, login, plan.prefixes(),
            {.on_key =
                 [this](std::string_view key) {
                   if (const auto filter = plan_.filter_for(key)) add(*filter, hash_bytes(key));
                 },
             .on_start =
                 [this] {
                   discard();
                   reason_ = "tracking has started";
                   delay_scan();
                 },
             .on_stop = [this] { discard(); }}) {}

void NodeFilters::tick(Time now) {
  feed_.tick(now);
  if (scan_) {
    if (now - logged_ < 5s) return;
    logged_ = now;
    log_progress("scanning");
    return;
  }
  if (reason_.empty() && is_ready()) reason_ = wear();
  if (!reason_.empty() && feed_.is_running() && scan_refusal_.empty() && now >= next_scan_)
    start_scan(now);
}

void NodeFilters::rebuild(std::string_view reason) {
  if (std::exchange(reason_, reason).empty()) delay_scan();
}

// Every sidecar has seen the same restart, flush or move. The longer a scan takes, the further
// theirs are spread.
void NodeFilters::delay_scan() {
  if (scan_began_ == long_ago) return;
  const Duration spread = std::clamp<Duration>(30 * (live_since_ - scanned_from_), 1s, 2min);
  next_scan_ = std::max(next_scan_, read_clock() + jittered(spread, 0));
}

void NodeFilters::add(std::size_t filter, std::uint64_t hash) {
  if (!live_.empty()) live_[filter].add(hash);
  if (!building_.empty()) building_[filter].add(hash);
}

bool NodeFilters::excludes(std::size_t filter, std::uint64_t hash, Time barrier) {
  if (live_.empty() || live_[filter].may_contain(hash)) return false;
  // A key written just behind the scan's cursor is known only from the feed.
  barrier = std::max(barrier, live_since_);
  if (feed_.confirmed() < barrier) {
    feed_.confirm(barrier);
    return false;
  }
  ++excluded_;
  return true;
}

void NodeFilters::note_absent(std::size_t filter, std::uint64_t hash) {
  if (live_.empty() || !live_[filter].may_contain(hash)) return;
  ++wrongly_kept_;
  suspects_->add(hash);
}

std::size_t NodeFilters::keys() const {
  std::size_t keys = 0;
  for (const cache::Bloom& filter : live_) keys += filter.keys();
  return keys;
}

std::size_t NodeFilters::memory() const {
  std::size_t bytes = 0;
  for (const auto* filters : {&live_, &building_}) {
    for (const cache::Bloom& filter : *filters) bytes += filter.memory();
  }
  return bytes;
}

void NodeFilters::discard() {
  live_.clear();
  building_.clear();
  scan_.reset();
}

void NodeFilters::start_scan(Time now) {
  scan_began_ = logged_ = now;
  counted_.assign(plan_.filters().size(), 0);
  log_progress("building, because " + std::exchange(reason_, {}));
  const auto on_key = [this](std::string_view key) {
    const auto filter = plan_.filter_for(key);
    if (!filter) return;
    ++counted_[*filter];
    building_[*filter].add(hash_bytes(key));
  };
  const std::vector<std::string>& prefixes = plan_.prefixes();
  scan_ = std::make_shared<KeyScan>(
      feed_.connection(), pattern_for_prefix(prefixes.size() == 1 ? prefixes[0] : ""),
      KeyScan::Events{[this](std::size_t keys) { allocate(keys); }, on_key,
                      [this](const std::string& error) { finish_scan(error); }});
}

// Until a scan has counted a filter's keys, all the server's keys may be. A guess that the scan
// proves wrong is put right by another.
void NodeFilters::allocate(std::size_t keys_in_server) {
  const Node& node = feed_.connection().node();
  // A filter and its successor are in memory together.
  const std::size_t max_bytes =
      std::min(std::max<std::size_t>(node.settings().cache.max_memory, 16 << 20),
               node.budget()->shares().filters() / 2 / shards_ /
                   std::max<std::size_t>(plan_.filters().size(), 1));
  for (std::size_t i = 0; i < plan_.filters().size(); ++i) {
    const config::Bloom& wanted = plan_.filters()[i];
    std::size_t keys = estimate_.empty() ? keys_in_server : estimate_[i];
    if (!live_.empty() && live_[i].keys() > live_[i].capacity()) keys = keys_in_server;
    keys = std::min(keys, keys_in_server);
    building_.emplace_back(std::max(wanted.expected_keys / shards_ + 1, with_room_to_grow(keys)),
                           wanted.false_positives, max_bytes);
  }
}

void NodeFilters::finish_scan(const std::string& error) {
  const Time now = read_clock();
  scan_.reset();
  // Rebuilding takes at most a third of the time.
  next_scan_ = now + std::max<Duration>(2 * (now - scan_began_), error.empty() ? 200ms : 1s);
  if (!error.empty()) {
    building_.clear();
    reason_ = "the last scan failed: " + error;
    if (error.starts_with("NOPERM") || error.starts_with("ERR")) scan_refusal_ = error;
    return;
  }
  // One that was sent before the scan may run after it, and be answered before it is announced.
  for (cache::Bloom& filter : building_)
    writes_in_flight_([&](std::uint64_t hash) { filter.add(hash); });
  const bool was_worn = is_ready() && is_worn();
  const std::size_t keys_before = keys();
  live_ = std::exchange(building_, {});
  if (was_worn)
    patience_ = keys() + suspects_->keys() / 2 > keys_before
                    ? std::min<std::size_t>(2 * patience_, 256)
                    : 1;
  estimate_ = counted_;
  suspects_.emplace(wear_threshold(), 0.05, 16 << 20);
  scanned_from_ = scan_began_;
  live_since_ = now;
  excluded_ = wrongly_kept_ = 0;
  // Keys came faster than the scan went. Such a filter is of little use, so there is no rest.
  for (std::size_t i = 0; i < live_.size(); ++i) {
    if (counted_[i] > live_[i].capacity()) next_scan_ = now;
  }
  feed_.confirm(now);
  log_progress("ready");
}

std::string_view NodeFilters::wear() const {
  for (std::size_t i = 0; i < live_.size(); ++i) {
    const std::size_t capacity = live_[i].capacity();
    const std::size_t keys = std::max(live_[i].keys(), estimate_[i]);
    if (keys > capacity) return "it has outgrown its size";
    if (capacity > std::max(plan_.filters()[i].expected_keys + 1, keys * 3 / 2 + 1000))
      return "it is larger than it needs to be";
  }
  return is_worn() ? "deletions have worn it" : "";
}

// A deleted key stays in a bloom filter. That shows as reads that it should have answered.
bool NodeFilters::is_worn() const {
  const double tolerated =
      2 * std::ranges::max(plan_.filters(), {}, &config::Bloom::false_positives).false_positives;
  return suspects_->keys() > wear_threshold() &&
         static_cast<double>(wrongly_kept_) >
             tolerated * static_cast<double>(wrongly_kept_ + excluded_);
}

std::size_t NodeFilters::wear_threshold() const {
  return patience_ *
         (100 + std::accumulate(estimate_.begin(), estimate_.end(), std::size_t{0}) / 200);
}

void NodeFilters::log_progress(std::string_view what) const {
  log::info(fmt::format("bloom filter for {}: {}; {} keys, {} KiB", feed_.node().name(), what,
                        std::accumulate(counted_.begin(), counted_.end(), std::size_t{0}),
                        memory() >> 10));
}

}  // namespace nearside::upstream
