// One cached reply. Its header, key, variant and value share a single allocation.
#pragma once

#include <cstdint>
#include <string_view>

#include <boost/intrusive/list_hook.hpp>

#include "nearside/base/clock.hpp"
#include "nearside/base/hash.hpp"

namespace nearside::cache {

// Separates entries that were read as different users, or from different databases.
using Scope = std::uint32_t;

// Names a cached reply.
struct Key {
  Scope scope = 0;
  std::uint16_t command = 0;
  std::string_view name;     // the key in Redis
  std::string_view variant;  // the command's other arguments, encoded
  std::uint64_t name_hash = hash_bytes(name);

  std::uint64_t full_hash() const {
    return hash_bytes(variant, name_hash + (std::uint64_t{scope} << 16 | command));
  }
};

inline constexpr std::size_t longest_name = UINT16_MAX;
inline constexpr std::size_t longest_variant = UINT16_MAX;

class Entry : public boost::intrusive::list_base_hook<
                  boost::intrusive::link_mode<boost::intrusive::normal_link>> {
 public:
  static Entry* create(const Key& key, std::string_view value);
  static void destroy(Entry* entry);

  // The memory that an entry of these sizes takes from the allocator.
  static std::size_t cost(std::size_t payload) {
    return (sizeof(Entry) + payload + 8 + 15) & ~15UL;
  }
  std::size_t cost() const { return cost(std::size_t{name_size_} + variant_size_ + value_size_); }

  Scope scope() const { return scope_; }
  std::uint16_t command() const { return command_; }
  std::string_view name() const { return {payload(), name_size_}; }
  std::string_view variant() const { return {payload() + name_size_, variant_size_}; }
  std::string_view value() const { return {payload() + name_size_ + variant_size_, value_size_}; }
  Key key() const { return {scope_, command_, name(), variant()}; }

  // Given that the names are equal.
  bool is_variant(const Key& key) const {
    return scope_ == key.scope && command_ == key.command && variant() == key.variant;
  }

  // All entries for one key in Redis form a ring.
  Entry* next_sibling = this;
  Entry* previous_sibling = this;

  Time filled;
  Time expires;  // in Redis
  std::uint32_t hits = 0;
  std::uint16_t rule = 0;  // its place among the rules
  bool is_nil = false;     // or any other reply about a missing key

  // These two, and the list hook, belong to the eviction policy.
  std::uint8_t queue = 0;
  std::uint8_t frequency = 0;

 private:
  Entry() = default;
  const char* payload() const { return reinterpret_cast<const char*>(this + 1); }

  Scope scope_ = 0;
  std::uint32_t value_size_ = 0;
  std::uint16_t name_size_ = 0;
  std::uint16_t variant_size_ = 0;
  std::uint16_t command_ = 0;
};

}  // namespace nearside::cache
