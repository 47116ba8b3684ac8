#include "file_watcher.hpp"

#include <sys/stat.h>

namespace nearside::app {
namespace {

constexpr Duration look_interval = std::chrono::milliseconds(500);

}  // namespace

FileWatcher::FileWatcher(net::Loop& loop, std::function<void()> changed)
    : changed_(std::move(changed)), timer_(loop, [this] { look(); }) {}

// A pipe or a device has no stamp, as it cannot be read a second time.
FileWatcher::Stamp FileWatcher::stamp_of(const std::string& path) {
  struct stat file{};
  if (stat(path.c_str(), &file) != 0 || !S_ISREG(file.st_mode)) return {};
  return {static_cast<std::int64_t>(file.st_dev), static_cast<std::int64_t>(file.st_ino),
          file.st_size, file.st_ctim.tv_sec, file.st_ctim.tv_nsec};
}

void FileWatcher::watch(const std::vector<std::string>& paths) {
  const auto before = std::exchange(files_, {});
  for (const std::string& path : paths) {
    if (!path.empty()) files_[path] = before.contains(path) ? before.at(path) : stamp_of(path);
  }
  if (!files_.empty()) timer_.start(look_interval);
}

void FileWatcher::look() {
  if (!files_.empty()) timer_.start(look_interval);
  bool has_changed = false;
  for (auto& [path, known] : files_) {
    const Stamp now = stamp_of(path);
    if (now != Stamp() && std::exchange(known, now) != now) has_changed = true;
  }
  if (has_changed) changed_();
}

}  // namespace nearside::app
