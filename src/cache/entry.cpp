#include "nearside/cache/entry.hpp"

namespace nearside::cache {

void Entry::assign(const Key& key, std::string_view value) {
  scope_ = key.scope;
  command_ = key.command & last_command;
  name_size_ = static_cast<std::uint16_t>(key.name.size());
  variant_size_ = static_cast<std::uint16_t>(key.variant.size());
  value_size_ = static_cast<std::uint32_t>(value.size());
  char* payload = reinterpret_cast<char*>(this + 1);
  for (const std::string_view part : {key.name, key.variant, value}) {
    payload = std::copy(part.begin(), part.end(), payload);
  }
}

void Entry::set_expiry(Time expires, bool is_exact) {
  const auto ms = std::chrono::floor<std::chrono::milliseconds>(expires - filled).count();
  life_ms_ = expires == never
                 ? UINT32_MAX
                 : static_cast<std::uint32_t>(std::clamp<std::int64_t>(ms, 0, UINT32_MAX - 1));
  is_expiry_exact_ = expires == never || (is_exact && ms == life_ms_);
}

}  // namespace nearside::cache
