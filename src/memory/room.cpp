#include "nearside/memory/room.hpp"

#include <fcntl.h>
#include <link.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <span>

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

void Room::shed_code() {
  const auto shed = [](dl_phdr_info* object, std::size_t /*size*/, void* /*data*/) {
    const auto page = static_cast<std::uintptr_t>(sysconf(_SC_PAGESIZE));
    for (const auto& segment : std::span(object->dlpi_phdr, object->dlpi_phnum)) {
      if (segment.p_type != PT_LOAD || (segment.p_flags & PF_W) != 0) continue;
      const std::uintptr_t start = object->dlpi_addr + segment.p_vaddr;
      const std::uintptr_t begin = (start + page - 1) / page * page;
      const std::uintptr_t end = (start + segment.p_filesz) / page * page;
      // NOLINTNEXTLINE(performance-no-int-to-ptr): the loader gives addresses as numbers
      if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_DONTNEED);
    }
    return 0;
  };
  dl_iterate_phdr(shed, nullptr);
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
