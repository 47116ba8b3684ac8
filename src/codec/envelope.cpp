#include "nearside/codec/envelope.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "cipher.hpp"
#include "compression.hpp"
#include "nearside/base/hash.hpp"

namespace nearside::codec {
namespace {

using config::Compression;

constexpr std::int64_t envelope_version = 1;
constexpr std::string_view first_bytes = "\x97\xc4\x08nearside";
constexpr std::string_view last_bytes =
    "\xff"
    "edisraen";
constexpr std::size_t trailer_size = 16 + last_bytes.size();  // the checksum, in hexadecimal

struct Head {
  std::int64_t compression = 0;
  std::int64_t size = 0;
  std::int64_t key_id = 0;

  std::string context(std::string_view name) const {
    return pack({envelope_version, compression, size, key_id, name});
  }
};

std::string trailer_for(std::string_view stored) {
  return fmt::format("{:016x}{}", checksum(stored.substr(0, stored.size() - trailer_size)),
                     last_bytes);
}

Head read_head(Record& record) {
  record.bytes();
  if (record.number() != envelope_version)
    throw Unreadable("it is from a later version of Nearside");
  return {record.number(), record.number(), record.number()};
}

}  // namespace

bool is_envelope(std::string_view stored) {
  return stored.starts_with(first_bytes) || stored.ends_with(last_bytes);
}

std::string seal(std::string_view name, std::string_view value, Compression compression,
                 const Keys& keys) {
  std::optional<std::string> payload = shrink(compression, value);
  const Head head{payload ? static_cast<std::int64_t>(compression) : 0, std::ssize(value),
                  keys.empty() ? 0 : id_of_key(keys[0])};
  if (!keys.empty()) payload = encrypt(keys[0], head.context(name), payload ? *payload : value);
  std::string stored =
      pack({first_bytes.substr(3), envelope_version, head.compression, head.size, head.key_id,
            payload ? *payload : value, std::string(trailer_size, ' ')});
  return std::move(stored.replace(stored.size() - trailer_size, trailer_size, trailer_for(stored)));
}

std::string open(std::string_view name, std::string_view stored, const Keys& keys,
                 std::size_t largest) {
  if (stored.size() < trailer_size || !stored.ends_with(trailer_for(stored)))
    throw Unreadable("it is damaged, or has been tampered with");
  Record record(stored);
  const Head head = read_head(record);
  const auto size = static_cast<std::size_t>(head.size);
  if (size > largest) throw Unreadable(fmt::format("it would be larger than {} bytes", largest));
  if (head.compression < 0 || head.compression > static_cast<std::int64_t>(Compression::gzip))
    throw Unreadable("its compression is unknown");

  std::string_view payload = record.bytes();
  std::string decrypted;
  if (head.key_id != 0) {
    const auto key = std::ranges::find(keys, head.key_id, id_of_key);
    if (key == keys.end())
      throw Unreadable("its key is neither encryption.key nor in encryption.previous_keys");
    payload = decrypted = decrypt(*key, head.context(name), payload);
  }
  if (head.compression != 0)
    return expand(static_cast<Compression>(head.compression), payload, size);
  if (payload.size() != size) throw Unreadable("it is damaged");
  return head.key_id != 0 ? std::move(decrypted) : std::string(payload);
}

std::size_t opened_size(std::string_view stored) {
  try {
    Record record(stored);
    return static_cast<std::size_t>(read_head(record).size);
  } catch (const Unreadable&) {
    return 0;
  }
}

}  // namespace nearside::codec
