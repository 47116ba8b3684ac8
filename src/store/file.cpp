#include "nearside/store/file.hpp"

#include <fcntl.h>

#include <charconv>

#include <fmt/format.h>

#include "nearside/base/hash.hpp"
#include "nearside/base/text.hpp"
#include "nearside/codec/record.hpp"
#include "nearside/net/socket.hpp"

namespace nearside::store {
namespace {

std::string frame_head(std::size_t size) {
  const std::string digits = fmt::format("{:08x}", size);
  return fmt::format("{}{:08x}", digits, checksum(digits) & UINT32_MAX);
}

}  // namespace

auto File::attempt(std::string_view what, auto call) const {
  try {
    return call();
  } catch (const std::system_error& error) {
    throw std::runtime_error(fmt::format("cannot {} {}: {}", what, printable(path_.string()),
                                         net::describe_errno(error.code().value())));
  }
}

File::File(net::Disk& disk, std::filesystem::path path, int flags)
    : path_(std::move(path)), file_(attempt("open", [&] { return disk.open(path_, flags); })) {}

File File::lock(net::Disk& disk, const std::filesystem::path& directory, std::string_view name) {
  if (disk.make_directories(directory)) sync_directory(disk, directory / "..");
  File file(disk, directory / name, O_RDWR | O_CREAT);
  if (!file.file_->try_lock())
    throw std::runtime_error(printable(directory.string()) + " is in use by another process");
  return file;
}

std::uint64_t File::size() const {
  return attempt("read", [&] { return file_->size(); });
}

std::string File::read(std::uint64_t offset, std::size_t size) const {
  return attempt("read", [&] { return file_->read(offset, size); });
}

void File::write(std::uint64_t offset, std::string_view bytes) const {
  attempt("write", [&] { file_->write(offset, bytes); });
}

void File::truncate(std::uint64_t size) const {
  attempt("truncate", [&] { file_->truncate(size); });
}

void File::sync() const {
  attempt("sync", [&] { file_->sync(); });
}

void sync_directory(net::Disk& disk, const std::filesystem::path& directory) {
  File(disk, directory.empty() ? "." : directory, O_RDONLY | O_DIRECTORY).sync();
}

std::string frame(std::string_view content) {
  return frame_head(content.size()).append(content);
}

std::optional<std::size_t> parse_frame_head(std::string_view head) {
  std::size_t size = 0;
  if (head.size() != frame_head_size) return std::nullopt;
  std::from_chars(head.data(), head.data() + 8, size, 16);
  return head == frame_head(size) ? std::optional(size) : std::nullopt;
}

std::size_t read_frame_size(const File& file, std::uint64_t offset) {
  const auto size = parse_frame_head(file.read(offset, frame_head_size));
  if (!size || offset + frame_head_size + *size > file.size())
    throw codec::Unreadable("it is damaged or cut short");
  return *size;
}

std::string read_frame(const File& file, std::uint64_t offset) {
  return file.read(offset + frame_head_size, read_frame_size(file, offset));
}

}  // namespace nearside::store
