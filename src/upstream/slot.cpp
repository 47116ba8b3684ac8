#include "nearside/upstream/slot.hpp"

#include <array>

#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::upstream {
namespace {

// CRC-16/XMODEM. Row n is what a byte contributes when n more bytes follow it, which lets four
// bytes be looked up at once.
constexpr auto crc_rows = [] {
  std::array<std::array<std::uint16_t, 256>, 4> rows{};
  for (unsigned byte = 0; byte < 256; ++byte) {
    unsigned crc = byte << 8;
    for (auto& row : rows) {
      for (int bit = 0; bit < 8; ++bit) crc = (crc << 1) ^ ((crc & 0x8000U) != 0 ? 0x1021U : 0);
      row[byte] = static_cast<std::uint16_t>(crc);
    }
  }
  return rows;
}();

unsigned crc16(std::string_view bytes) {
  const auto at = [&](std::size_t i) { return static_cast<unsigned char>(bytes[i]); };
  unsigned crc = 0;
  std::size_t i = 0;
  for (; i + 4 <= bytes.size(); i += 4) {
    crc = crc_rows[3][(crc >> 8) ^ at(i)] ^ crc_rows[2][(crc & 0xffU) ^ at(i + 1)] ^
          crc_rows[1][at(i + 2)] ^ crc_rows[0][at(i + 3)];
  }
  for (; i < bytes.size(); ++i) crc = ((crc << 8) & 0xffffU) ^ crc_rows[0][(crc >> 8) ^ at(i)];
  return crc;
}

}  // namespace

Slot slot_of(std::string_view key) {
  const std::size_t open = key.find('{');
  if (open != std::string_view::npos) {
    const std::size_t close = key.find('}', open);
    if (close != std::string_view::npos && close > open + 1)
      key = key.substr(open + 1, close - open - 1);
  }
  return static_cast<Slot>(crc16(key) % slot_count);
}

std::optional<Redirect> parse_redirect(std::string_view reply) {
  if (!reply.starts_with('-')) return std::nullopt;
  if (reply.starts_with("-TRYAGAIN Multiple keys request"))
    return Redirect{Redirect::Kind::try_again};
  const bool moved = reply.starts_with("-MOVED ");
  if (!moved && !reply.starts_with("-ASK ")) return std::nullopt;

  // "MOVED 3999 host:port". An IPv6 address has no brackets here.
  const std::string_view text = resp::text_of(reply).substr(moved ? 6 : 4);
  const std::size_t space = text.find(' ');
  const std::size_t colon = text.rfind(':');
  if (space == std::string_view::npos || colon == std::string_view::npos || colon < space)
    return std::nullopt;
  const auto slot = parse_integer(text.substr(0, space)).value_or(-1);
  const auto port = parse_integer(text.substr(colon + 1)).value_or(0);
  if (slot < 0 || slot >= slot_count || port <= 0 || port > UINT16_MAX) return std::nullopt;
  return Redirect{
      moved ? Redirect::Kind::moved : Redirect::Kind::ask,
      static_cast<Slot>(slot),
      {to_lower(text.substr(space + 1, colon - space - 1)), static_cast<std::uint16_t>(port)}};
}

}  // namespace nearside::upstream
