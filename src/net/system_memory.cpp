#include <fcntl.h>
#include <link.h>
#include <malloc.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <span>

#include "nearside/base/text.hpp"
#include "nearside/net/process_memory.hpp"

namespace nearside::net {

SystemMemory::SystemMemory(const std::filesystem::path& root)
    : cgroup_(root), statm_(open((root / "proc/self/statm").c_str(), O_RDONLY | O_CLOEXEC)) {}

bool SystemMemory::is_all_ours() const {
#ifdef __SANITIZE_ADDRESS__
  return false;
#else
  return true;
#endif
}

void SystemMemory::keep_no_block_from(std::size_t bytes) {
  mallopt(M_MMAP_THRESHOLD, static_cast<int>(bytes));
}

void SystemMemory::give_back_freed() {
  malloc_trim(0);
}

// The file gives pages: "mapped resident ...".
std::size_t SystemMemory::resident() const {
  static const auto page = static_cast<std::size_t>(sysconf(_SC_PAGESIZE));
  std::array<char, 128> text{};
  const ssize_t size = pread(statm_.get(), text.data(), text.size(), 0);
  std::string_view words(text.data(), static_cast<std::size_t>(std::max<ssize_t>(size, 0)));
  words.remove_prefix(words.find(' ') + 1);
  return page *
         static_cast<std::size_t>(parse_integer(words.substr(0, words.find(' '))).value_or(0));
}

void SystemMemory::shed_code() {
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

}  // namespace nearside::net
