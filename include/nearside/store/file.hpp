// Files that only their owner can read, and the frames in them. These calls block, so keep them off
// the loop once it runs. They throw std::runtime_error, naming the file.
#pragma once

#include <filesystem>
#include <optional>

#include "nearside/net/disk.hpp"

namespace nearside::store {

class File {
 public:
  File(net::Disk& disk, std::filesystem::path path, int flags);  // as for open(2)

  // Makes the directory if need be, and keeps other processes out while the result lives.
  static File lock(net::Disk& disk, const std::filesystem::path& directory, std::string_view name);

  const std::filesystem::path& path() const { return path_; }
  std::uint64_t size() const;
  std::string read(std::uint64_t offset, std::size_t size) const;  // less at the end
  void write(std::uint64_t offset, std::string_view bytes) const;
  void truncate(std::uint64_t size) const;
  void sync() const;

 private:
  auto attempt(std::string_view what, auto call) const;

  std::filesystem::path path_;
  std::unique_ptr<net::Disk::File> file_;
};

void sync_directory(net::Disk& disk, const std::filesystem::path& directory);

// A frame is its content's size in eight hexadecimal digits, eight more that check those, and the
// content, which has a checksum of its own.
inline constexpr std::size_t frame_head_size = 16;
std::string frame(std::string_view content);
std::optional<std::size_t> parse_frame_head(std::string_view head);

// The size of the content of the frame at `offset`, and that content. They throw codec::Unreadable
// unless a whole frame is there.
std::size_t read_frame_size(const File& file, std::uint64_t offset);
std::string read_frame(const File& file, std::uint64_t offset);

}  // namespace nearside::store
