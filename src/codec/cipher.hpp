// AES-GCM through OpenSSL, with a key of 16 or 32 bytes and a random nonce.
#pragma once

#include <cstdint>
#include <string>

namespace nearside::codec {

// Never 0.
std::int64_t id_of_key(std::string_view key);

// The nonce (12 bytes), the cipher text and the tag (16). The tag covers `context` too.
std::string encrypt(std::string_view key, std::string_view context, std::string_view plain);
std::string decrypt(std::string_view key, std::string_view context,
                    std::string_view sealed);  // throws Unreadable

}  // namespace nearside::codec
