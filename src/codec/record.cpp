#include "nearside/codec/record.hpp"

#define MSGPACK_NO_BOOST
#include <msgpack/pack.hpp>
#include <msgpack/unpack.hpp>

namespace nearside::codec {
namespace {

struct Appender {
  void write(const char* bytes, std::size_t size) { text.append(bytes, size); }
  std::string text;
};

}  // namespace

std::string pack(std::span<const Item> items) {
  std::size_t size = 5 + 9 * items.size();
  for (const Item& item : items) {
    if (const auto* bytes = std::get_if<std::string_view>(&item)) size += bytes->size();
  }
  Appender out;
  out.text.reserve(size);
  msgpack::packer<Appender> packer(out);
  packer.pack_array(static_cast<std::uint32_t>(items.size()));
  for (const Item& item : items) {
    if (const auto* bytes = std::get_if<std::string_view>(&item)) {
      packer.pack_bin(static_cast<std::uint32_t>(bytes->size()));
      out.text += *bytes;
    } else {
      packer.pack_int64(std::get<std::int64_t>(item));
    }
  }
  return std::move(out.text);
}

Record::Record(std::string_view bytes) {
  const auto in_place = [](msgpack::type::object_type, std::size_t, void*) { return true; };
  const msgpack::unpack_limit limit(std::min<std::size_t>(bytes.size(), 1 << 20), 0, 0,
                                    bytes.size(), 0, 1);
  std::size_t end = 0;
  msgpack::object_handle handle;
  try {
    handle = msgpack::unpack(bytes.data(), bytes.size(), end, in_place, nullptr, limit);
  } catch (const msgpack::unpack_error&) {
    throw Unreadable("it is damaged");
  }
  if (handle->type != msgpack::type::ARRAY || end != bytes.size())
    throw Unreadable("it is damaged");
  for (const msgpack::object& item : std::span(handle->via.array.ptr, handle->via.array.size)) {
    if (item.type == msgpack::type::BIN) {
      items_.emplace_back(std::string_view(item.via.bin.ptr, item.via.bin.size));
    } else if (item.type == msgpack::type::POSITIVE_INTEGER ||
               item.type == msgpack::type::NEGATIVE_INTEGER) {
      items_.emplace_back(item.via.i64);
    } else {
      throw Unreadable("it is damaged");
    }
  }
}

}  // namespace nearside::codec
