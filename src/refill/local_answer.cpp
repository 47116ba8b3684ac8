#include "local_answer.hpp"

#include "lease_scripts.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::refill {

namespace {

proxy::Peek peek_plain(proxy::Client& client, std::string_view key, bool as_get) {
  const proxy::Peek found = peek_value(client, key, as_get);
  const bool is_sealed =
      found.entry != nullptr && client.proxy().values.is_sealed(key, found.entry->value());
  return is_sealed ? proxy::Peek() : found;
}

}  // namespace

LocalAnswer answer_from_cache(proxy::Client& client, std::string_view key, bool as_get,
                              bool needs_mark) {
  const proxy::Peek own = peek_plain(client, key, as_get);
  if (own.entry == nullptr || !own.entry->is_nil) return {own};

  if (const auto older = client.proxy().coherence.rule_of(*own.entry).older_name(key)) {
    const proxy::Peek old = peek_plain(client, *older, false);
    if (old.entry == nullptr || !old.entry->is_nil) return {old, true};
  }
  if (!needs_mark) return {own};
  proxy::Peek mark = peek_value(client, invalidation::lease_key(key), false);
  if (mark.entry != nullptr && resp::text_of(mark.entry->value()).starts_with(absent_mark)) {
    client.proxy().coherence.store().record_hit(*mark.entry);
    return {own};
  }
  mark.entry = nullptr;
  return {mark};
}

}  // namespace nearside::refill
