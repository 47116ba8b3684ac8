#include "nearside/store/file.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <charconv>

#include <fmt/format.h>

#include "nearside/base/hash.hpp"
#include "nearside/base/text.hpp"
#include "nearside/codec/record.hpp"

namespace nearside::store {
namespace {

std::string frame_head(std::size_t size) {
  const std::string digits = fmt::format("{:08x}", size);
  return fmt::format("{}{:08x}", digits, checksum(digits) & UINT32_MAX);
}

}  // namespace

File::File(std::filesystem::path path, int flags)
    : path_(std::move(path)), descriptor_(open(path_.c_str(), flags | O_CLOEXEC, 0600)) {
  check(static_cast<bool>(descriptor_), "open");
  if ((flags & O_CREAT) != 0) check(fchmod(descriptor_.get(), 0600) == 0, "protect");
}

File File::lock(const std::filesystem::path& directory, std::string_view name) {
  if (std::filesystem::create_directories(directory)) {
    std::filesystem::permissions(directory, std::filesystem::perms::owner_all);
    sync_directory(directory / "..");
  }
  File file(directory / name, O_RDWR | O_CREAT);
  if (flock(file.descriptor_.get(), LOCK_EX | LOCK_NB) != 0)
    throw std::runtime_error(printable(directory.string()) + " is in use by another process");
  return file;
}

void File::check(bool succeeded, std::string_view what) const {
  if (succeeded) return;
  const std::string cause = net::describe_errno(errno);
  throw std::runtime_error(fmt::format("cannot {} {}: {}", what, printable(path_.string()), cause));
}

std::uint64_t File::size() const {
  struct stat status{};
  check(fstat(descriptor_.get(), &status) == 0, "read");
  return static_cast<std::uint64_t>(status.st_size);
}

std::string File::read(std::uint64_t offset, std::size_t size) const {
  std::string bytes(size, '\0');
  for (std::size_t done = 0; done < bytes.size();) {
    const ssize_t count = pread(descriptor_.get(), bytes.data() + done, size - done,
                                static_cast<off_t>(offset + done));
    check(count >= 0 || errno == EINTR, "read");
    if (count == 0) bytes.resize(done);
    if (count > 0) done += static_cast<std::size_t>(count);
  }
  return bytes;
}

void File::write(std::uint64_t offset, std::string_view bytes) const {
  for (std::size_t done = 0; done < bytes.size();) {
    const ssize_t count = pwrite(descriptor_.get(), bytes.data() + done, bytes.size() - done,
                                 static_cast<off_t>(offset + done));
    check(count > 0 || errno == EINTR, "write");
    if (count > 0) done += static_cast<std::size_t>(count);
  }
}

void File::truncate(std::uint64_t size) const {
  check(ftruncate(descriptor_.get(), static_cast<off_t>(size)) == 0, "truncate");
}

void File::sync() const {
  check(fdatasync(descriptor_.get()) == 0, "sync");
}

void sync_directory(const std::filesystem::path& directory) {
  File(directory.empty() ? "." : directory, O_RDONLY | O_DIRECTORY).sync();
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
