#include "nearside/reads/hot_keys.hpp"

#include <map>

namespace nearside::core {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t longest_shown = 512;
constexpr std::uint64_t samples_per_period = 4096;
constexpr std::uint64_t longest_period = 256;

}  // namespace

void HotKeys::sample(cache::Scope scope, std::string_view name, Time now) {
  age(now);
  name = name.substr(0, longest_shown);
  const std::uint64_t hash = hash_bytes(name, scope);
  auto& bucket = buckets_[hash % buckets_.size()];
  const auto same = std::ranges::find_if(
      bucket, [&](const Count& count) { return count.scope == scope && count.name == name; });
  Count& weakest = *std::ranges::min_element(bucket, {}, &Count::reads);
  if (same != bucket.end()) {
    same->reads += period_;
  } else if (weakest.reads > period_) {
    weakest.reads -= period_;
  } else {
    weakest.name = name;
    weakest.scope = scope;
    weakest.reads = period_;
  }

  // The period settles where there are a few thousand samples a second.
  const bool is_quiet = now - period_set_ > 2s;
  if (++samples_ == samples_per_period || is_quiet) {
    if (is_quiet) period_ = std::max<std::uint64_t>(1, period_ * samples_ / samples_per_period);
    if (now - period_set_ < 500ms) period_ = std::min(2 * period_, longest_period);
    samples_ = 0;
    period_set_ = now;
  }
  until_sample_ = 1 + hash_bytes({}, hash + samples_) % (2 * period_ - 1);
}

void HotKeys::age(Time now) {
  const auto minutes = std::min<std::int64_t>((now - aged_) / 1min, 63);
  if (minutes <= 0) return;
  aged_ = now;
  for (auto& bucket : buckets_) {
    for (Count& count : bucket) count.reads >>= minutes;
  }
}

std::vector<HotKeys::Count> HotKeys::top(std::size_t limit,
                                         const std::function<bool(cache::Scope)>& is_visible,
                                         Time now) {
  age(now);
  std::map<std::string, std::uint64_t> by_name;
  for (const auto& bucket : buckets_) {
    for (const Count& count : bucket) {
      if (count.reads > 0 && is_visible(count.scope)) by_name[count.name] += count.reads;
    }
  }
  std::vector<Count> counts;
  counts.reserve(by_name.size());
  for (const auto& [name, reads] : by_name) counts.push_back({name, 0, reads});
  std::ranges::sort(counts, [](const Count& a, const Count& b) {
    return a.reads != b.reads ? a.reads > b.reads : a.name < b.name;
  });
  counts.resize(std::min(counts.size(), limit));
  return counts;
}

}  // namespace nearside::core
