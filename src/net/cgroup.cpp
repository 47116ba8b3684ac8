#include "nearside/net/cgroup.hpp"

#include <fstream>

#include <absl/strings/str_split.h>

#include "nearside/base/text.hpp"

namespace nearside::net {
namespace {

namespace fs = std::filesystem;
using Words = std::vector<std::string>;

// Version 1 spells "no limit" as a number near 2^63.
constexpr std::int64_t no_limit = std::int64_t{1} << 60;

bool lists_memory(const std::string& list) {
  return std::ranges::count(Words(absl::StrSplit(list, ',')), "memory") > 0;
}

std::int64_t read_number(const fs::path& path, std::int64_t otherwise) {
  std::string word;
  std::ifstream(path) >> word;
  return parse_integer(word).value_or(otherwise);
}

std::int64_t read_stat(const fs::path& path, std::string_view wanted) {
  std::ifstream file(path);
  for (std::string name, value; file >> name >> value;) {
    if (name == wanted) return parse_integer(value).value_or(0);
  }
  return 0;
}

}  // namespace

Cgroup::Cgroup(const fs::path& root) {
  // "4:memory:/path" in version 1, "0::/path" in version 2.
  fs::path own;
  std::ifstream memberships(root / "proc/self/cgroup");
  for (std::string line; std::getline(memberships, line) && !is_v1_;) {
    const Words parts = absl::StrSplit(line, absl::MaxSplits(':', 2));
    if (parts.size() != 3) continue;
    is_v1_ = lists_memory(parts[1]);
    if (is_v1_ || parts[1].empty()) own = parts[2];
  }
  // "id parent device subtree mount-point options ... - type source options"
  std::ifstream mounts(root / "proc/self/mountinfo");
  for (std::string line; !own.empty() && groups_.empty() && std::getline(mounts, line);) {
    const Words words = absl::StrSplit(line, ' ');
    if (words.size() < 10) continue;
    const std::string& type = words[words.size() - 3];
    if (is_v1_ ? type != "cgroup" || !lists_memory(words.back()) : type != "cgroup2") continue;
    groups_.push_back(root / fs::path(words[4]).relative_path());
    // A container may have only its own subtree mounted.
    for (const fs::path& step : own.lexically_relative(words[3])) {
      if (step == "..") break;
      if (step != ".") groups_.push_back(groups_.back() / step);
    }
  }
}

std::optional<Cgroup::Room> Cgroup::room() const {
  std::optional<Room> tightest;
  for (const fs::path& group : groups_) {
    const std::int64_t limit = is_v1_ ? read_number(group / "memory.limit_in_bytes", no_limit)
                                      : std::min(read_number(group / "memory.max", no_limit),
                                                 read_number(group / "memory.high", no_limit));
    if (limit >= no_limit) continue;
    const std::int64_t used =
        read_number(group / (is_v1_ ? "memory.usage_in_bytes" : "memory.current"), 0) -
        read_stat(group / "memory.stat", is_v1_ ? "total_inactive_file" : "inactive_file");
    if (!tightest || limit - used < tightest->free) tightest = Room{limit, limit - used};
  }
  return tightest;
}

}  // namespace nearside::net
