// Keeps small blocks of memory for reuse. Each forwarded command needs two, and a pipeline frees
// more at once than malloc keeps at hand.
#pragma once

#include <cstddef>
#include <new>
#include <utility>

#include "nearside/base/ambient.hpp"
#include "nearside/base/prefetch.hpp"

namespace nearside {

class Recycler {
 public:
  static void* allocate(std::size_t size) {
    if (size > largest) return ::operator new(size);
    FreeBlock*& list = own().by_size[class_of(size)];
    if (list == nullptr) return ::operator new(rounded(size));
    own().bytes -= rounded(size);
    FreeBlock* block = std::exchange(list, list->next);
    if (list != nullptr) prefetch_memory(list, size);
    return block;
  }

  static void free(void* block, std::size_t size) {
    if (size > largest || own().bytes >= most_kept) {
      ::operator delete(block);
      return;
    }
    own().bytes += rounded(size);
    FreeBlock*& list = own().by_size[class_of(size)];
    list = new (block) FreeBlock{list};
  }

  // Each block that is kept also keeps its page from going back to the system.
  static void free_all() {
    for (FreeBlock*& list : own().by_size) {
      while (list != nullptr) ::operator delete(std::exchange(list, list->next));
    }
    own().bytes = 0;
  }

 private:
  static constexpr std::size_t step = 64;
  static constexpr std::size_t largest = 1024;
#ifdef __SANITIZE_ADDRESS__
  static constexpr std::size_t most_kept = 0;
#else
  static constexpr std::size_t most_kept = 1 << 20;
#endif

  static std::size_t class_of(std::size_t size) { return (size + step - 1) / step; }
  static std::size_t rounded(std::size_t size) { return class_of(size) * step; }
  static Ambient::SmallBlocks& own() { return ambient.small_blocks; }
  static_assert(largest / step < Ambient::SmallBlocks().by_size.size());
};

template <typename T>
struct RecyclingAllocator {
  using value_type = T;

  T* allocate(std::size_t count) { return static_cast<T*>(Recycler::allocate(count * sizeof(T))); }
  void deallocate(T* block, std::size_t count) { Recycler::free(block, count * sizeof(T)); }
  bool operator==(const RecyclingAllocator&) const = default;
};

}  // namespace nearside
