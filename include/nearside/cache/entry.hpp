// One cached reply: a 48-byte header, followed by its key, variant and value.
#pragma once

#include <algorithm>
#include <cstdint>
#include <string_view>

#include "nearside/base/clock.hpp"
#include "nearside/base/hash.hpp"

namespace nearside::cache {

// Separates entries that were read as different users, or from different nodes or databases.
using Scope = std::uint32_t;

// Set in the scope of values that are not copies of anything in Redis.
inline constexpr Scope local_bit = Scope{1} << 31;

// An entry's place in the arena: half the size of a pointer.
using Ref = std::uint32_t;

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

inline constexpr std::uint16_t last_command = (1 << 14) - 1;
inline constexpr std::size_t longest_name = UINT16_MAX;
inline constexpr std::size_t longest_variant = UINT16_MAX;

// What was known of a read when it was admitted. See Admission.
enum class Origin : std::uint8_t { seen, first_sight, churning, written };

class Entry {
 public:
  // Copies them behind the header, where there must be room.
  void assign(const Key& key, std::string_view value);

  static std::size_t size_for(const Key& key, std::string_view value) {
    return sizeof(Entry) + key.name.size() + key.variant.size() + value.size();
  }
  std::size_t size() const { return sizeof(Entry) + name_size_ + variant_size_ + value_size_; }

  std::uint16_t command() const { return command_; }
  Scope scope() const { return scope_; }
  std::string_view name() const { return {payload(), name_size_}; }
  std::string_view variant() const { return {payload() + name_size_, variant_size_}; }
  std::string_view value() const { return {payload() + name_size_ + variant_size_, value_size_}; }
  Key key() const { return {scope_, command_, name(), variant()}; }

  // Given that the names are equal.
  bool is_variant(const Key& key) const {
    return scope_ == key.scope && command_ == key.command && variant() == key.variant;
  }

  // When the key expires in Redis. A TTL of more than 49 days is cut short.
  Time expires() const {
    return life_ms_ == UINT32_MAX ? never : filled + std::chrono::milliseconds(life_ms_);
  }
  void set_expiry(Time expires, bool is_exact);

  // Whether expires() is the key's true deadline, and not only a time before it.
  bool has_exact_expiry() const { return is_expiry_exact_; }

  Origin origin() const { return static_cast<Origin>(origin_); }
  void set_origin(Origin origin) { origin_ = static_cast<std::uint8_t>(origin) & 3U; }

  // See Partitions::may_claim().
  bool is_claimed() const { return is_claimed_; }
  void set_claimed(bool is_claimed) { is_claimed_ = is_claimed; }

  // These two, and the next two links, belong to the eviction policy.
  unsigned queue() const { return policy_bits_ >> 2U; }
  unsigned frequency() const { return policy_bits_ & 3U; }
  void set_policy_bits(unsigned queue, unsigned frequency) {
    policy_bits_ = static_cast<std::uint8_t>(queue << 2U | frequency);
  }
  Ref next = 0;
  Ref previous = 0;

  // All entries for one key in Redis form a ring.
  Ref next_sibling = 0;
  Ref previous_sibling = 0;

  Time filled;
  std::uint16_t rule = 0;   // its place among the rules
  std::uint16_t hits = 0;   // it stops at the largest value
  bool is_nil : 1 = false;  // or any other reply about a missing key
  bool is_refreshing : 1 = false;
  bool is_head : 1 = false;       // of its ring
  bool is_hole : 1 = false;       // a free place in the arena
  std::uint8_t priority : 2 = 0;  // a config::Priority

 private:
  const char* payload() const { return reinterpret_cast<const char*>(this + 1); }

  std::uint8_t origin_ : 2 = 0;
  std::uint8_t policy_bits_ = 0;
  std::uint16_t command_ : 14 = 0;
  bool is_expiry_exact_ : 1 = false;
  bool is_claimed_ : 1 = false;
  std::uint16_t name_size_ = 0;
  std::uint16_t variant_size_ = 0;
  std::uint32_t value_size_ = 0;
  Scope scope_ = 0;
  std::uint32_t life_ms_ = UINT32_MAX;
};

static_assert(sizeof(Entry) == 48);

}  // namespace nearside::cache
