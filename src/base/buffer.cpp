#include "nearside/base/buffer.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cstdlib>
#include <new>
#include <vector>

#include "nearside/base/charge.hpp"

namespace nearside {
namespace {

constexpr std::size_t smallest_block = 64;
constexpr std::size_t first_block = 4 << 10;  // of a buffer that grows
constexpr std::size_t size_classes = 16;      // up to 2 MiB

// Blocks that buffers gave back, by size. The latest is reused first, while the CPU caches it.
class Spares {
 public:
  Spares() = default;
  Spares(const Spares&) = delete;
  Spares& operator=(const Spares&) = delete;
  ~Spares() {
    for (auto& blocks : by_size_) std::ranges::for_each(blocks, std::free);
  }

  std::size_t bytes() const { return bytes_; }
  void set_limit(std::size_t bytes) {
    limit_ = bytes;
    shed();
  }

  void free_idle() {
    for (std::size_t index = 0; index < size_classes; ++index) {
      auto& blocks = by_size_[index];
      for (std::size_t idle = std::min(fewest_[index], blocks.size()); idle > 0; --idle)
        free_one(index);
      fewest_[index] = blocks.size();
    }
  }

  [[gnu::always_inline]] char* take(std::size_t size) {
    bytes_in_transit += size;
    const std::size_t index = size_class(size);
    if (index < size_classes && !by_size_[index].empty()) {
      char* block = by_size_[index].back();
      by_size_[index].pop_back();
      fewest_[index] = std::min(fewest_[index], by_size_[index].size());
      bytes_ -= size;
      return block;
    }
    shed();
    void* block = std::malloc(size);
    if (block == nullptr) throw std::bad_alloc();
    return static_cast<char*>(block);
  }

  void give(char* block, std::size_t size) {
    bytes_in_transit -= size;
    const std::size_t index = size_class(size);
    if (index >= size_classes || bytes_ + size > room()) {
      std::free(block);
      return;
    }
    by_size_[index].push_back(block);
    bytes_ += size;
  }

 private:
  // A few are always kept, so that small buffers do not allocate when memory is short.
  std::size_t room() const {
    return std::max<std::size_t>(limit_ - std::min(limit_, bytes_in_transit), 512 << 10);
  }

  void shed() {
    for (std::size_t index = size_classes; index-- > 0;) {
      while (!by_size_[index].empty() && bytes_ > room()) free_one(index);
    }
  }

  void free_one(std::size_t index) {
    std::free(by_size_[index].back());
    by_size_[index].pop_back();
    bytes_ -= smallest_block << index;
  }

  static std::size_t size_class(std::size_t size) {
    return static_cast<std::size_t>(std::countr_zero(size / smallest_block));
  }

  std::array<std::vector<char*>, size_classes> by_size_;
  std::array<std::size_t, size_classes> fewest_{};  // that there have been since free_idle()
  std::size_t bytes_ = 0;
  std::size_t limit_ = 8 << 20;
};

Spares& spares() {
  thread_local Spares instance;
  return instance;
}

}  // namespace

void Buffer::clear() {
  if (data_ != nullptr) spares().give(data_, capacity_);
  data_ = nullptr;
  begin_ = end_ = capacity_ = 0;
}

void Buffer::limit_spares(std::size_t bytes) {
  spares().set_limit(bytes);
}

std::size_t Buffer::spare_bytes() {
  return spares().bytes();
}

void Buffer::free_idle_spares() {
  spares().free_idle();
}

void Buffer::swap(Buffer& other) noexcept {
  std::swap(data_, other.data_);
  std::swap(begin_, other.begin_);
  std::swap(end_, other.end_);
  std::swap(capacity_, other.capacity_);
}

void Buffer::make_room(std::size_t count) {
  if (data_ == nullptr) {
    const std::size_t capacity = count <= first_block ? first_block : std::bit_ceil(count);
    data_ = spares().take(capacity);
    capacity_ = capacity;
    return;
  }
  const std::size_t held = size();
  // Sliding only past a gap of a quarter of the content keeps the cost for each byte constant.
  if (held + count <= capacity_ && begin_ >= held / 4) {
    std::memmove(data_, data_ + begin_, held);
  } else if (capacity_ > (smallest_block << size_classes) && begin_ == 0) {
    // The kernel moves a block of this size without copying it.
    const std::size_t capacity = std::bit_ceil(held + count);
    void* block = std::realloc(data_, capacity);
    if (block == nullptr) throw std::bad_alloc();
    data_ = static_cast<char*>(block);
    bytes_in_transit += capacity - std::exchange(capacity_, capacity);
  } else {
    move_to_block(std::max(held + held / 4 + count, first_block));
  }
  begin_ = 0;
  end_ = held;
}

void Buffer::move_to_block(std::size_t least) {
  const std::size_t held = size();
  const std::size_t capacity = std::bit_ceil(std::max(least, smallest_block));
  char* block = spares().take(capacity);
  if (data_ != nullptr) {
    std::memcpy(block, data_ + begin_, held);
    clear();
  }
  data_ = block;
  capacity_ = capacity;
  end_ = held;
}

}  // namespace nearside
