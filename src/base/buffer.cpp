#include "nearside/base/buffer.hpp"

#include <algorithm>
#include <bit>
#include <cstdlib>
#include <new>

#include "nearside/base/charge.hpp"

namespace nearside {
namespace {

constexpr std::size_t smallest_block = 64;
constexpr std::size_t first_block = 4 << 10;  // of a buffer that grows
constexpr std::size_t size_classes = Ambient::Spares().by_size.size();

std::size_t size_class(std::size_t size) {
  return static_cast<std::size_t>(std::countr_zero(size / smallest_block));
}

std::size_t room_for_spares() {
  const Ambient::Spares& spares = ambient.spares;
  return std::max(spares.limit - std::min(spares.limit, bytes_in_transit()), spares.least);
}

// The latest is reused first, while the CPU caches it.
FreeBlock* take_spare(std::size_t index) {
  Ambient::Spares::List& list = ambient.spares.by_size[index];
  list.fewest = std::min(list.fewest, --list.count);
  ambient.spares.bytes -= smallest_block << index;
  return std::exchange(list.first, list.first->next);
}

void shed_spares() {
  for (std::size_t index = size_classes; index-- > 0;) {
    while (ambient.spares.by_size[index].count > 0 && ambient.spares.bytes > room_for_spares())
      std::free(take_spare(index));
  }
}

[[gnu::always_inline]] inline char* take_block(std::size_t size) {
  ambient.bytes_in_transit += size;
  const std::size_t index = size_class(size);
  if (index < size_classes && ambient.spares.by_size[index].count > 0)
    return reinterpret_cast<char*>(take_spare(index));
  shed_spares();
  void* block = std::malloc(size);
  if (block == nullptr) throw std::bad_alloc();
  return static_cast<char*>(block);
}

void give_block(char* block, std::size_t size) {
  ambient.bytes_in_transit -= size;
  const std::size_t index = size_class(size);
  if (index >= size_classes || ambient.spares.bytes + size > room_for_spares()) {
    std::free(block);
    return;
  }
  Ambient::Spares::List& list = ambient.spares.by_size[index];
  list.first = new (block) FreeBlock{list.first};
  ++list.count;
  ambient.spares.bytes += size;
}

}  // namespace

void Buffer::clear() {
  if (data_ != nullptr) give_block(data_, capacity_);
  data_ = nullptr;
  begin_ = end_ = capacity_ = 0;
}

// A few are always kept, so that small buffers do not allocate when memory is short.
void Buffer::limit_spares(std::size_t bytes) {
  ambient.spares.limit = bytes;
  ambient.spares.least = bytes > 0 ? 512 << 10 : 0;
  shed_spares();
}

std::size_t Buffer::spare_bytes() {
  return ambient.spares.bytes;
}

void Buffer::free_idle_spares() {
  for (std::size_t index = 0; index < size_classes; ++index) {
    Ambient::Spares::List& list = ambient.spares.by_size[index];
    for (std::size_t idle = list.fewest; idle > 0; --idle) std::free(take_spare(index));
    list.fewest = list.count;
  }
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
    data_ = take_block(capacity);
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
    ambient.bytes_in_transit += capacity - std::exchange(capacity_, capacity);
  } else {
    move_to_block(std::max(held + held / 4 + count, first_block));
  }
  begin_ = 0;
  end_ = held;
}

void Buffer::move_to_block(std::size_t least) {
  const std::size_t held = size();
  const std::size_t capacity = std::bit_ceil(std::max(least, smallest_block));
  char* block = take_block(capacity);
  if (data_ != nullptr) {
    std::memcpy(block, data_ + begin_, held);
    clear();
  }
  data_ = block;
  capacity_ = capacity;
  end_ = held;
}

}  // namespace nearside
