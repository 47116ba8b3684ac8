#include "compression.hpp"

#include <zstd.h>

#include <lz4.h>
#define ZLIB_CONST
#include <zlib.h>

#include <memory>

#include "nearside/codec/record.hpp"

namespace nearside::codec {
namespace {

using config::Compression;

constexpr int gzip_window = 15 + 16;

// Each of these gives the size of its output, or 0 if that did not fit or the input is bad.

std::size_t run_lz4(bool shrinks, std::string_view in, std::string& out) {
  const int size = (shrinks ? LZ4_compress_default : LZ4_decompress_safe)(
      in.data(), out.data(), static_cast<int>(in.size()), static_cast<int>(out.size()));
  return size > 0 ? static_cast<std::size_t>(size) : 0;
}

std::size_t run_zstd(bool shrinks, std::string_view in, std::string& out) {
  thread_local const std::unique_ptr<ZSTD_CCtx, std::size_t (*)(ZSTD_CCtx*)> shrinker(
      ZSTD_createCCtx(), ZSTD_freeCCtx);
  thread_local const std::unique_ptr<ZSTD_DCtx, std::size_t (*)(ZSTD_DCtx*)> expander(
      ZSTD_createDCtx(), ZSTD_freeDCtx);
  const std::size_t size =
      shrinks ? ZSTD_compressCCtx(shrinker.get(), out.data(), out.size(), in.data(), in.size(), 3)
              : ZSTD_decompressDCtx(expander.get(), out.data(), out.size(), in.data(), in.size());
  return ZSTD_isError(size) != 0 ? 0 : size;
}

std::size_t run_gzip(bool shrinks, std::string_view in, std::string& out) {
  z_stream stream{};
  stream.next_in = reinterpret_cast<const Bytef*>(in.data());
  stream.avail_in = static_cast<uInt>(in.size());
  stream.next_out = reinterpret_cast<Bytef*>(out.data());
  stream.avail_out = static_cast<uInt>(out.size());
  const int opened = shrinks
                         ? deflateInit2(&stream, 6, Z_DEFLATED, gzip_window, 8, Z_DEFAULT_STRATEGY)
                         : inflateInit2(&stream, gzip_window);
  if (opened != Z_OK) throw std::bad_alloc();
  const int result = (shrinks ? deflate : inflate)(&stream, Z_FINISH);
  (shrinks ? deflateEnd : inflateEnd)(&stream);
  return result == Z_STREAM_END ? stream.total_out : 0;
}

std::size_t run(Compression how, bool shrinks, std::string_view in, std::string& out) {
  if (in.size() > LZ4_MAX_INPUT_SIZE || out.size() > LZ4_MAX_INPUT_SIZE) return 0;
  switch (how) {
    case Compression::lz4: return run_lz4(shrinks, in, out);
    case Compression::zstd: return run_zstd(shrinks, in, out);
    case Compression::gzip: return run_gzip(shrinks, in, out);
    case Compression::none: break;
  }
  return 0;
}

}  // namespace

std::optional<std::string> shrink(Compression how, std::string_view plain) {
  if (how == Compression::none || plain.size() < 2) return std::nullopt;
  std::string packed(plain.size() - 1, '\0');
  packed.resize(run(how, true, plain, packed));
  return packed.empty() ? std::nullopt : std::optional(std::move(packed));
}

std::string expand(Compression how, std::string_view packed, std::size_t size) {
  std::string plain(size, '\0');
  if (size == 0 || run(how, false, packed, plain) != size)
    throw Unreadable("it cannot be decompressed");
  return plain;
}

}  // namespace nearside::codec
