
#include "nearside/reads/reads.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

cache::Entry* Reads::find_local_value(Client& client, std::string_view key) {
  const auto scope = client.session().identity()->find_local_scope(client.session().database());
  if (!scope) return nullptr;
  return coherence_.store().find({*scope, 0, key, {}}, read_clock());
}

bool Reads::store_local_value(Client& client, std::string_view key, std::string_view value,
                              std::int64_t ttl_ms, std::optional<config::Priority> priority) {
  Coherence& coherence = coherence_;
  Buffer encoded;
  resp::write_bulk(encoded, value);
  const Time now = read_clock();
  const std::chrono::milliseconds ttl(std::min<std::int64_t>(ttl_ms, UINT32_MAX));
  return coherence.store().insert(
      {client.session().identity()->local_scope(client.session().database()), 0, key, {}},
      {.value = encoded.view(),
       .filled = now,
       .expires = ttl_ms < 0 ? never : now + ttl,
       .rule = coherence.rules().index_for(key),
       .origin = cache::Origin::first_sight,
       .priority = priority});
}

}  // namespace nearside::core
