#include "nearside/codec/content_encoding.hpp"

#define ZLIB_CONST
#include <zlib.h>
#include <zstd.h>

#include <array>
#include <memory>
#include <optional>

#include "nearside/base/text.hpp"
#include "nearside/codec/envelope.hpp"

namespace nearside::codec {
namespace {

using Chunk = std::array<char, 64 << 10>;

void add_chunk(std::string& plain, const Chunk& chunk, std::size_t size, std::size_t largest) {
  if (plain.size() + size > largest)
    throw Unreadable("the decoded response is larger than max_size");
  plain.append(chunk.data(), size);
}

// `window` is zlib's: it also says which header to expect.
std::optional<std::string> inflate_all(std::string_view packed, int window, std::size_t largest) {
  z_stream stream{};
  if (inflateInit2(&stream, window) != Z_OK) throw std::bad_alloc();
  const std::unique_ptr<z_stream, int (*)(z_stream*)> guard(&stream, inflateEnd);
  stream.next_in = reinterpret_cast<const Bytef*>(packed.data());
  stream.avail_in = static_cast<uInt>(packed.size());
  std::string plain;
  for (Chunk chunk;;) {
    stream.next_out = reinterpret_cast<Bytef*>(chunk.data());
    stream.avail_out = static_cast<uInt>(chunk.size());
    const int result = inflate(&stream, Z_NO_FLUSH);
    if (result != Z_OK && result != Z_STREAM_END) return std::nullopt;
    add_chunk(plain, chunk, chunk.size() - stream.avail_out, largest);
    if (result == Z_STREAM_END && stream.avail_in == 0) return plain;
    if (result == Z_STREAM_END) inflateReset(&stream);  // gzip may have several members
  }
}

std::optional<std::string> unzstd_all(std::string_view packed, std::size_t largest) {
  const std::unique_ptr<ZSTD_DCtx, std::size_t (*)(ZSTD_DCtx*)> context(ZSTD_createDCtx(),
                                                                        ZSTD_freeDCtx);
  ZSTD_DCtx_setParameter(context.get(), ZSTD_d_windowLogMax, 23);  // as RFC 9659 allows
  ZSTD_inBuffer in{packed.data(), packed.size(), 0};
  std::string plain;
  for (Chunk chunk;;) {
    ZSTD_outBuffer out{chunk.data(), chunk.size(), 0};
    const std::size_t missing = ZSTD_decompressStream(context.get(), &out, &in);
    if (ZSTD_isError(missing) != 0) return std::nullopt;
    add_chunk(plain, chunk, out.pos, largest);
    if (in.pos == in.size && missing == 0) return plain;
    if (in.pos == in.size && out.pos < out.size) return std::nullopt;
  }
}

std::optional<std::string> decode_once(const std::string& encoding, std::string_view packed,
                                       std::size_t largest) {
  if (encoding == "gzip" || encoding == "x-gzip") return inflate_all(packed, 15 + 16, largest);
  if (encoding == "zstd") return unzstd_all(packed, largest);
  if (encoding != "deflate")
    throw Unreadable("its Content-Encoding is not known: " + printable(encoding));
  // Some servers leave zlib's header out.
  auto plain = inflate_all(packed, 15, largest);
  return plain ? plain : inflate_all(packed, -15, largest);
}

}  // namespace

// They are listed in the order in which they were applied.
std::string decode_content(std::string_view encodings, std::string body, std::size_t largest) {
  constexpr int most_encodings = 4;
  std::string names = to_lower(encodings);
  std::erase_if(names, [](char c) { return c == ' ' || c == '\t'; });
  for (int count = 1; !names.empty(); ++count) {
    const std::size_t comma = names.rfind(',');
    const std::string last = names.substr(comma + 1);
    names.resize(comma == std::string::npos ? 0 : comma);
    if (last.empty() || last == "identity") continue;
    auto plain = count <= most_encodings ? decode_once(last, body, largest) : std::nullopt;
    if (!plain) throw Unreadable("the response is not valid " + last);
    body = std::move(*plain);
  }
  return body;
}

}  // namespace nearside::codec
