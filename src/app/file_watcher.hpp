// Notices when files change. It looks at each one's size, time and inode through any symbolic
// links, so it also sees Kubernetes swap a mounted Secret.
#pragma once

#include <map>

#include "nearside/net/loop.hpp"

namespace nearside::app {

class FileWatcher {
 public:
  FileWatcher(net::Loop& loop, std::function<void()> changed);

  // In place of those before. A file that was already watched keeps what is known of it.
  void watch(const std::vector<std::string>& paths);

 private:
  using Stamp = std::array<std::int64_t, 5>;

  static Stamp stamp_of(const std::string& path);
  void look();

  std::function<void()> changed_;
  std::map<std::string, Stamp> files_;
  net::Timer timer_;
};

}  // namespace nearside::app
