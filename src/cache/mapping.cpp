#include "nearside/cache/mapping.hpp"

#include <sys/mman.h>
#include <unistd.h>

#include <new>

namespace nearside::cache {

Mapping::~Mapping() {
  if (data_ != nullptr) munmap(data_, size_);
}

void Mapping::resize(std::size_t size) {
  void* data = data_ == nullptr ? mmap(nullptr, size, PROT_READ | PROT_WRITE,
                                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0)
                                : mremap(data_, size_, size, MREMAP_MAYMOVE);
  if (data == MAP_FAILED) throw std::bad_alloc();
  // A huge page for each of many small mappings would break the memory budget.
  if (data_ == nullptr) madvise(data, size, MADV_NOHUGEPAGE);
  data_ = static_cast<char*>(data);
  size_ = size;
}

void Mapping::release(std::size_t from, std::size_t to) {
  static const auto page = static_cast<std::size_t>(sysconf(_SC_PAGESIZE));
  from = (from + page - 1) / page * page;
  if (from < to) madvise(data_ + from, to - from, MADV_DONTNEED);
}

}  // namespace nearside::cache
