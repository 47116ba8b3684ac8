#include "nearside/proxy/pending_fill.hpp"

#include <algorithm>

#include "nearside/resp/reader.hpp"

namespace nearside::proxy {

PendingFill::~PendingFill() {
  for (const Key& key : keys_) coherence_.release(key.hash, &Coherence::Activity::fetches);
}

void PendingFill::add_key(std::string_view name) {
  keys_.push_back({name, hash_bytes(name)});
  ++coherence_.activity_[keys_.back().hash].fetches;
}

void PendingFill::on_ttl(std::string_view reply) {
  Key& key = keys_[ttls_++];
  key.ttl_ms = resp::integer_of(reply).value_or(0);  // without a TTL, nothing is stored
  key.ttl_read = coherence_.events_;
  if (reply.starts_with("-NOPERM") || reply.starts_with("-ERR unknown")) ttl_refused_ = true;
}

bool PendingFill::is_current() const {
  return std::ranges::all_of(keys_, [this](const Key& key) { return is_current(key); });
}

bool PendingFill::is_current(const Key& key) const {
  return std::max(coherence_.cleared_, coherence_.activity_.at(key.hash).written) <= started_;
}

bool PendingFill::may_store(const Key& key, const Reply& reply) const {
  const std::uint64_t announced =
      std::max(coherence_.announced_all_, coherence_.activity_.at(key.hash).announced);
  return !resp::is_error(reply.bytes) && is_current(key) && announced <= key.ttl_read;
}

// Counted from when the request was sent, which is before Redis measured the TTL.
Time PendingFill::expiry(const Key& key, const Reply& reply) const {
  using std::chrono::milliseconds;
  const config::Rule& rule = coherence_.rules().match(key.name);
  Duration life = rule.max_age;
  if (key.ttl_ms == absent || resp::is_null(reply.bytes)) life = std::min(life, rule.not_found_ttl);
  if (key.ttl_ms >= 0 && milliseconds(key.ttl_ms) < std::chrono::ceil<milliseconds>(life)) {
    life = milliseconds(key.ttl_ms);
  }
  return reply.sent + life;
}

void PendingFill::store(std::size_t index, const Reply& reply) {
  const Key& key = keys_[index];
  if (!may_store(key, reply)) return;
  insert(key, reply, expiry(key, reply), coherence_.rules().match(key.name).consistency);
}

void PendingFill::store_joint(const Reply& reply) {
  Time expires = never;
  auto level = config::Consistency::bounded;
  for (const Key& key : keys_) {
    if (!may_store(key, reply)) return;
    expires = std::min(expires, expiry(key, reply));
    level = std::max(level, coherence_.rules().match(key.name).consistency);
  }
  // The reply goes first. Even if it does not fit, that removes an older one, which the new empty
  // entries would otherwise vouch for.
  insert(keys_[0], reply, expires, level);
  for (const Key& key : keys_) {
    if (key.name == keys_[0].name) continue;
    insert(key, {reply.command, reply.variant, "", reply.sent}, expires, level);
  }
}

void PendingFill::insert(const Key& key, const Reply& reply, Time expires,
                         config::Consistency level) {
  cache::Store& store = coherence_.store();
  if (expires <= reply.sent) {
    store.departures().note(key.hash, cache::Absence::not_cacheable);
    return;
  }
  const cache::Key name{scope_, reply.command, key.name, reply.variant, key.hash};
  if (cache::Entry* entry = store.insert(name, reply.bytes, reply.sent, expires)) {
    entry->consistency = level;
  }
}

}  // namespace nearside::proxy
