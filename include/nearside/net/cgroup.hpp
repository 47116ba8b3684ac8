// How much more memory this process's control group may take, under cgroup v1 or v2.
#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <vector>

namespace nearside::net {

class Cgroup {
 public:
  struct Room {
    std::int64_t limit;
    std::int64_t free;  // file cache that the kernel can drop counts as free
  };

  // `root` is where /proc and /sys are found.
  explicit Cgroup(const std::filesystem::path& root = "/");

  // In the tightest of the group and its ancestors. Nothing if none has a limit.
  std::optional<Room> room() const;

 private:
  std::vector<std::filesystem::path> groups_;
  bool is_v1_ = false;
};

}  // namespace nearside::net
