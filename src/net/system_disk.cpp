#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "nearside/net/descriptor.hpp"
#include "nearside/net/disk.hpp"

namespace nearside::net {
namespace {

void expect(bool succeeded) {
  if (!succeeded) throw std::system_error(errno, std::generic_category());
}

class SystemFile final : public Disk::File {
 public:
  SystemFile(const Disk::Path& path, int flags)
      : descriptor_(open(path.c_str(), flags | O_CLOEXEC, 0600)) {
    expect(static_cast<bool>(descriptor_));
    if ((flags & O_CREAT) != 0) expect(fchmod(descriptor_.get(), 0600) == 0);
  }

  std::uint64_t size() override {
    struct stat status{};
    expect(fstat(descriptor_.get(), &status) == 0);
    return static_cast<std::uint64_t>(status.st_size);
  }

  std::string read(std::uint64_t offset, std::size_t size) override {
    std::string bytes(size, '\0');
    for (std::size_t done = 0; done < bytes.size();) {
      const ssize_t count = pread(descriptor_.get(), bytes.data() + done, size - done,
                                  static_cast<off_t>(offset + done));
      expect(count >= 0 || errno == EINTR);
      if (count == 0) bytes.resize(done);
      if (count > 0) done += static_cast<std::size_t>(count);
    }
    return bytes;
  }

  void write(std::uint64_t offset, std::string_view bytes) override {
    for (std::size_t done = 0; done < bytes.size();) {
      const ssize_t count = pwrite(descriptor_.get(), bytes.data() + done, bytes.size() - done,
                                   static_cast<off_t>(offset + done));
      expect(count > 0 || errno == EINTR);
      if (count > 0) done += static_cast<std::size_t>(count);
    }
  }

  void truncate(std::uint64_t size) override {
    expect(ftruncate(descriptor_.get(), static_cast<off_t>(size)) == 0);
  }
  void sync() override { expect(fdatasync(descriptor_.get()) == 0); }
  bool try_lock() override { return flock(descriptor_.get(), LOCK_EX | LOCK_NB) == 0; }

 private:
  Descriptor descriptor_;
};

}  // namespace

std::unique_ptr<Disk::File> SystemDisk::open(const Path& path, int flags) {
  return std::make_unique<SystemFile>(path, flags);
}

bool SystemDisk::make_directories(const Path& path) {
  if (!std::filesystem::create_directories(path)) return false;
  std::filesystem::permissions(path, std::filesystem::perms::owner_all);
  return true;
}

bool SystemDisk::exists(const Path& path) {
  return std::filesystem::exists(path);
}

std::vector<Disk::Path> SystemDisk::list(const Path& directory) {
  return {std::filesystem::directory_iterator(directory), {}};
}

void SystemDisk::rename(const Path& from, const Path& to) {
  std::filesystem::rename(from, to);
}

void SystemDisk::remove(const Path& path) {
  std::filesystem::remove(path);
}

std::uint64_t SystemDisk::free_space(const Path& directory) {
  std::error_code unknown;
  return std::filesystem::space(directory, unknown).available;
}

}  // namespace nearside::net
