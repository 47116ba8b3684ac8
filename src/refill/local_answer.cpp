#include "local_answer.hpp"

#include "nearside/invalidation/index_keys.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/refill/lease_scripts.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::refill {

LocalAnswer answer_from_cache(core::Proxy& proxy, const values::Values& values,
                              core::Client& client, std::string_view key, bool as_get,
                              bool needs_mark) {
  const auto peek_plain = [&](std::string_view name, bool may_use_replica) {
    const core::Peek found = proxy.reads().peek_value(client, name, may_use_replica);
    return found.entry != nullptr && values.is_sealed(name, found.entry->value()) ? core::Peek()
                                                                                  : found;
  };
  const core::Peek own = peek_plain(key, as_get);
  if (own.entry == nullptr || !own.entry->is_nil) return {own};

  if (const auto older = proxy.coherence().rule_of(*own.entry).older_name(key)) {
    const core::Peek old = peek_plain(*older, false);
    if (old.entry == nullptr || !old.entry->is_nil) return {old, true};
  }
  if (!needs_mark) return {own};
  core::Peek mark = proxy.reads().peek_value(client, invalidation::lease_key(key), false);
  if (mark.entry != nullptr && resp::text_of(mark.entry->value()).starts_with(absent_mark)) {
    proxy.coherence().store().record_hit(*mark.entry);
    return {own};
  }
  mark.entry = nullptr;
  return {mark};
}

}  // namespace nearside::refill
