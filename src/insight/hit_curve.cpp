#include "nearside/insight/hit_curve.hpp"

#include <bit>
#include <cmath>

namespace nearside::insight {
namespace {

// The model of the real size has about a thousand entries, in at most this much memory.
constexpr double model_memory = 256 << 10;
constexpr double model_entries = 1024;
constexpr std::size_t largest_in_model = 8 << 10;

constexpr std::size_t fills_before_start = 16;
constexpr std::size_t fills_between_looks = 256;
constexpr std::uint64_t least_reads = 200;

using Name = std::array<char, sizeof(std::uint64_t)>;

std::string_view view_of(const Name& name) {
  return {name.data(), name.size()};
}

// Hashes stand in for the name and the variant.
struct ModelKey {
  explicit ModelKey(const cache::Key& real)
      : name(std::bit_cast<Name>(real.name_hash)),
        variant(std::bit_cast<Name>(hash_bytes(real.variant))),
        key{real.scope, real.command, view_of(name), real.variant.empty() ? "" : view_of(variant)} {
  }

  Name name;
  Name variant;
  cache::Key key;
};

double as_real(std::uint64_t count) {
  return static_cast<double>(count);
}

}  // namespace

void HitCurve::sample_hit(const cache::Entry& entry, Time too_old) {
  const cache::Key key = entry.key();
  const auto misses = counts_.model_misses;
  read(key);
  if (counts_.model_misses != misses)
    insert(key, entry.size(), std::min(entry.expires(), too_old), false);
}

void HitCurve::on_miss(const cache::Key& key) {
  ++counts_.misses;
  if (key.name_hash < threshold_) read(key);
}

void HitCurve::on_fill(const cache::Key& key, std::optional<std::size_t> value_size, Time expires) {
  const std::size_t period = threshold_ == 0 ? fills_before_start : fills_between_looks;
  if (++fills_ % period == 0 && store_.size() > 0 && !fits_store()) build_models();
  if (key.name_hash >= threshold_) return;
  insert(key,
         value_size ? cache::Entry::size_for(key, "") + *value_size
                    : static_cast<std::size_t>(usual_size_),
         expires, value_size.has_value());
}

void HitCurve::read(const cache::Key& key) {
  const ModelKey model(key);
  const Time now = recent_time();
  age(now);
  for (std::size_t i = 0; i < models_.size(); ++i) {
    if (cache::Entry* entry = models_[i]->find(model.key, now)) {
      models_[i]->record_hit(*entry);
    } else {
      ++counts_.model_misses[i];
    }
  }
}

void HitCurve::insert(const cache::Key& key, std::size_t size, Time expires, bool replaces) {
  static constexpr std::array<char, largest_in_model> zeros{};
  const ModelKey model(key);
  const auto shrunk = static_cast<std::size_t>(as_real(size) / shrink_);
  const std::size_t header = cache::Entry::size_for(model.key, "");
  const std::string_view value(zeros.data(), std::clamp(shrunk, header, zeros.size()) - header);
  const Time now = read_clock();
  for (const auto& store : models_) {
    if (replaces || store->find(model.key, now) == nullptr)
      store->insert(model.key, {value, now, std::max(expires, now)});
  }
}

void HitCurve::erase(std::uint64_t name_hash) {
  const auto name = std::bit_cast<Name>(name_hash);
  const std::uint64_t hash = hash_bytes(view_of(name));
  for (const auto& store : models_)
    store->erase_key(view_of(name), hash, std::nullopt, cache::Absence::invalidated);
}

void HitCurve::on_clear(std::optional<cache::Scope> scope) {
  for (const auto& store : models_) {
    if (store) store->clear(scope);
  }
}

void HitCurve::restart() {
  models_ = {};
  threshold_ = budget_ = 0;
  counts_ = {};
}

bool HitCurve::fits_store() const {
  const auto is_near = [](double a, double b, double factor) {
    return a <= factor * b && b <= factor * a;
  };
  return is_near(as_real(budget_), as_real(store_.budget()), 1.25) &&
         max_entries_ == settings_.max_entries &&
         is_near(usual_size_, as_real(store_.usual_size()), 3);
}

// Large entries are made smaller, so that the sample can hold enough of them.
void HitCurve::build_models() {
  if (threshold_ != 0) counts_ = {};
  budget_ = store_.budget();
  max_entries_ = settings_.max_entries;
  usual_size_ = as_real(store_.usual_size());
  shrink_ = std::max(1.0, usual_size_ * model_entries / model_memory);
  double share = model_memory * shrink_ / as_real(budget_);
  if (max_entries_ != 0) share = std::max(share, model_entries / as_real(max_entries_));
  share = std::min(share, 1.0);
  threshold_ = share == 1 ? UINT64_MAX : static_cast<std::uint64_t>(std::ldexp(share, 64));

  const double memory = std::min(as_real(budget_) * share / shrink_, 4 * model_memory);
  for (std::size_t i = 0; i < models_.size(); ++i) {
    config::CacheSettings scaled{.policy = settings_.policy};
    scaled.max_memory = static_cast<std::size_t>(factors[i] * memory);
    scaled.max_entries =
        static_cast<std::size_t>(std::ceil(factors[i] * share * as_real(max_entries_)));
    models_[i] = std::make_unique<cache::Store>(scaled, config::Rules());
  }
}

void HitCurve::age(Time now) {
  if (now - aged_ < std::chrono::minutes(5)) return;
  if (std::exchange(aged_, now) == long_ago) return;
  for (std::uint64_t* count : {&counts_.hits, &counts_.misses, &counts_.uncached}) *count /= 2;
  for (std::uint64_t& count : counts_.model_misses) count /= 2;
}

std::optional<HitCurve::Rates> HitCurve::estimate() const {
  const std::uint64_t cacheable = counts_.hits + counts_.misses;
  if (cacheable < least_reads) return std::nullopt;
  // A sample with few misses says little, and so is pulled towards "no difference".
  constexpr double doubt = 4;
  Rates rates{};
  for (std::size_t i = 0; i < rates.size(); ++i) {
    const double ratio =
        (as_real(counts_.model_misses[i]) + doubt) / (as_real(counts_.model_misses[1]) + doubt);
    rates[i] = std::max(0.0, as_real(cacheable) - as_real(counts_.misses) * ratio) /
               as_real(cacheable + counts_.uncached);
  }
  return rates;
}

}  // namespace nearside::insight
