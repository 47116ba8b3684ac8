#include "nearside/memory/room.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>

#include "nearside/base/text.hpp"

namespace nearside::memory {

Room::Room(const std::filesystem::path& root)
    : cgroup_(root), statm_(open((root / "proc/self/statm").c_str(), O_RDONLY | O_CLOEXEC)) {
  look_at_cgroup();
}

// The file gives pages: "mapped resident ...".
std::size_t Room::resident() const {
  static const auto page = static_cast<std::size_t>(sysconf(_SC_PAGESIZE));
  std::array<char, 128> text{};
  const ssize_t size = pread(statm_.get(), text.data(), text.size(), 0);
  std::string_view words(text.data(), static_cast<std::size_t>(std::max<ssize_t>(size, 0)));
  words.remove_prefix(words.find(' ') + 1);
  return page *
         static_cast<std::size_t>(parse_integer(words.substr(0, words.find(' '))).value_or(0));
}

void Room::look_at_cgroup() {
  const auto room = cgroup_.room();
  cgroup_limit_ = left_by_cgroup_ = SIZE_MAX;
  if (!room) return;
  cgroup_limit_ = static_cast<std::size_t>(room->limit);
  left_by_cgroup_ = static_cast<std::size_t>(
      std::clamp<std::int64_t>(room->free + static_cast<std::int64_t>(resident()), 0, room->limit));
}

}  // namespace nearside::memory
