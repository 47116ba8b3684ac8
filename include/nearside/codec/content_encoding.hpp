// Decodes the body of an HTTP response by its Content-Encoding.
#pragma once

#include <string>
#include <string_view>

namespace nearside::codec {

inline constexpr std::string_view accepted_encodings = "gzip, deflate, zstd";

// Throws Unreadable if an encoding is unknown, the body is damaged, or it decodes to more than
// `largest`.
std::string decode_content(std::string_view encodings, std::string body, std::size_t largest);

}  // namespace nearside::codec
