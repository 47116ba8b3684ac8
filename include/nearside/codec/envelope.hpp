// Wraps a value that is compressed or encrypted. No I/O, and any thread may call it.
// docs/storage.md gives the format.
#pragma once

#include "nearside/codec/record.hpp"
#include "nearside/config/rules.hpp"

namespace nearside::codec {

// Raw AES keys. The first one encrypts, and any may decrypt.
using Keys = std::vector<std::string>;

// Either of its two marks will do, so that damage to one does not make it pass for a plain value.
bool is_envelope(std::string_view stored);

// It compresses only if that shrinks the value, and encrypts if there are keys. An encrypted value
// opens only under the same `name`.
std::string seal(std::string_view name, std::string_view value, config::Compression compression,
                 const Keys& keys);

// Throws Unreadable, also for a value larger than `largest`.
std::string open(std::string_view name, std::string_view stored, const Keys& keys,
                 std::size_t largest);

// What open() would give, or 0 if it is damaged.
std::size_t opened_size(std::string_view stored);

inline constexpr std::size_t most_overhead = 96;

}  // namespace nearside::codec
