// Prints each codec's ratio and speed, on generated JSON.
#include <random>

#include <fmt/format.h>

#include "nearside/codec/envelope.hpp"

namespace {

using namespace nearside;
using config::Compression;

std::string make_json(std::size_t size) {
  std::minstd_rand random(1);
  std::string text;
  while (text.size() < size) {
    text += fmt::format(
        R"({{"id":{},"name":"product {}","price":{}.{:02},"in_stock":{},"shop":{}}},)", random(),
        random() % 10'000, random() % 500, random() % 100, random() % 4 > 0, random() % 50);
  }
  return text.substr(0, size);
}

// In MB of the plain value a second.
template <typename Work>
double speed_of(std::size_t size, const Work& work) {
  const Time began = read_clock();
  std::size_t bytes = 0;
  for (; read_clock() - began < std::chrono::milliseconds(400); bytes += size) work();
  return static_cast<double>(bytes) /
         std::chrono::duration<double, std::micro>(read_clock() - began).count();
}

void print_row(std::string_view name, Compression compression, const codec::Keys& keys) {
  fmt::print("| {} |", name);
  for (const std::size_t size : {std::size_t{4} << 10, std::size_t{256} << 10}) {
    const std::string value = make_json(size);
    const std::string stored = codec::seal("key", value, compression, keys);
    fmt::print(" {:.2f} | {:.0f} | {:.0f} |",
               static_cast<double>(size) / static_cast<double>(stored.size()),
               speed_of(size, [&] { codec::seal("key", value, compression, keys); }),
               speed_of(size, [&] { codec::open("key", stored, keys, size); }));
  }
  fmt::print("\n");
}

}  // namespace

int main() try {
  fmt::print(
      "| codec | 4 KiB: ratio | write, MB/s | read, MB/s | 256 KiB: ratio | write, MB/s | read, "
      "MB/s |\n"
      "|---|--:|--:|--:|--:|--:|--:|\n");
  print_row("lz4", Compression::lz4, {});
  print_row("zstd", Compression::zstd, {});
  print_row("gzip", Compression::gzip, {});
  print_row("AES-256-GCM", Compression::none, {std::string(32, 'k')});
  return 0;
} catch (const std::exception&) {
  return 1;
}
