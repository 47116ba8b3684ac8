#include "nearside/cache/entry.hpp"

#include <algorithm>
#include <new>

namespace nearside::cache {

Entry* Entry::create(const Key& key, std::string_view value) {
  void* memory =
      ::operator new(sizeof(Entry) + key.name.size() + key.variant.size() + value.size());
  auto* entry = new (memory) Entry();
  entry->scope_ = key.scope;
  entry->command_ = key.command;
  entry->name_size_ = static_cast<std::uint16_t>(key.name.size());
  entry->variant_size_ = static_cast<std::uint16_t>(key.variant.size());
  entry->value_size_ = static_cast<std::uint32_t>(value.size());
  char* payload = static_cast<char*>(memory) + sizeof(Entry);
  for (const std::string_view part : {key.name, key.variant, value}) {
    payload = std::copy(part.begin(), part.end(), payload);
  }
  return entry;
}

void Entry::destroy(Entry* entry) {
  entry->~Entry();
  ::operator delete(entry);
}

}  // namespace nearside::cache
