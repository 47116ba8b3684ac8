#include "nearside/coherence/pending_fill.hpp"

#include <algorithm>

#include "nearside/coherence/coherence.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::core {

PendingFill::~PendingFill() {
  for (const Key& key : keys_) coherence_.count_down(key.hash, &Coherence::Activity::fetches);
}

void PendingFill::add_key(std::string_view name, cache::Origin origin) {
  keys_.push_back({name, hash_bytes(name), origin});
  ++coherence_.activity_[keys_.back().hash].fetches;
}

void PendingFill::on_ttl(std::string_view reply) {
  Key& key = keys_[ttls_++];
  key.ttl_ms = resp::integer_of(reply).value_or(0);  // without a TTL, nothing is stored
  key.ttl_read = coherence_.events_;
}

void PendingFill::limit_life(std::int64_t ms) {
  std::int64_t& ttl_ms = keys_[0].ttl_ms;
  if (ttl_ms != absent) ttl_ms = ttl_ms < 0 ? ms : std::min(ttl_ms, ms);
}

bool PendingFill::is_current() const {
  return std::ranges::all_of(keys_, [this](const Key& key) { return is_current(key); });
}

bool PendingFill::is_current(const Key& key) const {
  const Coherence::Activity& activity = coherence_.activity_.at(key.hash);
  return activity.writes == 0 && std::max(coherence_.cleared_, activity.written) <= started_;
}

bool PendingFill::is_undisturbed() const {
  return std::ranges::all_of(
      keys_, [this](const Key& key) { return is_current(key) && announced(key) <= started_; });
}

std::uint64_t PendingFill::announced(const Key& key) const {
  return std::max(coherence_.announced_all_, coherence_.activity_.at(key.hash).announced);
}

bool PendingFill::may_store(const Key& key, const Reply& reply) const {
  return !resp::is_error(reply.bytes) && is_current(key) && announced(key) <= key.ttl_read;
}

// Counted from when the request was sent, which is before Redis measured the TTL.
Time PendingFill::expiry(const Key& key, Time sent) {
  constexpr std::int64_t ten_years_ms = std::int64_t{3650} * 86'400'000;
  return key.ttl_ms < 0 ? never
                        : sent + std::chrono::milliseconds(std::min(key.ttl_ms, ten_years_ms));
}

Time PendingFill::earliest_expiry(Time sent) const {
  Time earliest = never;
  for (const Key& key : keys_) earliest = std::min(earliest, expiry(key, sent));
  return earliest;
}

void PendingFill::store(std::size_t index, const Reply& reply) {
  const Key& key = keys_[index];
  if (!may_store(key, reply) || !insert(key, reply, reply.bytes)) note_waste(key, reply);
}

void PendingFill::store_joint(const Reply& reply) {
  if (!std::ranges::all_of(keys_, [&](const Key& key) { return may_store(key, reply); })) {
    note_waste(keys_[0], reply);
    return;
  }
  // The reply goes first. Even if it is not kept, that removes an older one, which the new empty
  // entries would otherwise vouch for.
  if (!insert(keys_[0], reply, reply.bytes)) note_waste(keys_[0], reply);
  for (const Key& key : keys_) {
    if (key.name != keys_[0].name) insert(key, reply, "");
  }
}

void PendingFill::note_waste(const Key& key, const Reply& reply) {
  coherence_.store().admission().on_not_stored(
      {scope_, reply.command, key.name, reply.variant, key.hash});
}

bool PendingFill::insert(const Key& key, const Reply& reply, std::string_view value) {
  cache::Store& store = coherence_.store();
  const config::Rule& rule = coherence_.rules().match(key.name);
  const cache::Key name{scope_, reply.command, key.name, reply.variant, key.hash};
  const bool is_nil = key.ttl_ms == absent || resp::is_null(value);
  if (key.ttl_ms == 0 || rule.is_off() || (!is_tracked_ && rule.needs_tracking()) ||
      (is_nil && rule.not_found_ttl == Duration::zero())) {
    store.erase(name, cache::Absence::not_cacheable);
    return false;
  }
  const Time expires = expiry(key, reply.sent);
  // Redis measured the TTL at some time between the request and its reply.
  const bool is_exact = recent_time() - reply.sent <= ttl_precision;
  if (!store.insert(name, {value, reply.read, expires, coherence_.rules().index_of(rule), is_nil,
                           key.origin, is_exact}))
    return false;
  coherence_.curve().on_fill(name, value.size(),
                             std::min(expires, reply.read + rule.life_of(is_nil)));
  return true;
}

}  // namespace nearside::core
