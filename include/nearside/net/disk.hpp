// The runtime's files. These calls block, and any thread may make them. When one fails, it throws
// std::system_error.
#pragma once

#include <filesystem>
#include <memory>
#include <string>
#include <vector>

namespace nearside::net {

class Disk {
 public:
  using Path = std::filesystem::path;

  class File {
   public:
    virtual ~File() = default;
    virtual std::uint64_t size() = 0;
    virtual std::string read(std::uint64_t offset, std::size_t size) = 0;  // less at the end
    virtual void write(std::uint64_t offset, std::string_view bytes) = 0;
    virtual void truncate(std::uint64_t size) = 0;
    virtual void sync() = 0;
    virtual bool try_lock() = 0;  // against other processes, until it is closed
  };

  // `flags` are as for open(2). Only their owner can read what these two make.
  virtual std::unique_ptr<File> open(const Path& path, int flags) = 0;
  virtual bool make_directories(const Path& path) = 0;  // false if it was there

  virtual bool exists(const Path& path) = 0;
  virtual std::vector<Path> list(const Path& directory) = 0;
  virtual void rename(const Path& from, const Path& to) = 0;
  virtual void remove(const Path& path) = 0;                    // if it is there
  virtual std::uint64_t free_space(const Path& directory) = 0;  // the largest number if unknown

 protected:
  ~Disk() = default;
};

class SystemDisk final : public Disk {
 public:
  std::unique_ptr<File> open(const Path& path, int flags) override;
  bool make_directories(const Path& path) override;
  bool exists(const Path& path) override;
  std::vector<Path> list(const Path& directory) override;
  void rename(const Path& from, const Path& to) override;
  void remove(const Path& path) override;
  std::uint64_t free_space(const Path& directory) override;
};

}  // namespace nearside::net
