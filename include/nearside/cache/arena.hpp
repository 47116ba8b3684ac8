// The memory that entries live in. Each size class is one array. Holes are reused, and when there
// are too many, the array's last entry is moved into one and the end is given back to the kernel.
// So resident memory follows what is cached, however sizes shift, which no malloc can promise.
#pragma once

#include <array>
#include <functional>
#include <optional>

#include "nearside/cache/entry.hpp"
#include "nearside/cache/mapping.hpp"

namespace nearside::cache {

class Arena {
 public:
  Arena();

  // What an entry of this size takes: it is rounded up to 8 bytes, or by at most an eighth.
  static std::size_t cost(std::size_t size) { return slot_size(class_of(size)); }

  Entry& at(Ref ref) const {
    const Array& array = arrays_[ref >> index_bits];
    return *reinterpret_cast<Entry*>(array.memory.data() + (ref & index_mask) * array.slot_size);
  }
  // An entry is always in a list, if only of itself.
  Ref ref_of(const Entry& entry) const { return at(entry.next).previous; }

  // allocate() and compact() may move any entry. Nothing if the size class is full.
  std::optional<Ref> allocate(std::size_t size);
  void free(Ref ref);

  // Circular lists through `next` and `previous`. A list's anchor is a header that never goes.
  Ref make_anchor();
  void link_before(Ref ref, Ref place) const;
  void unlink(Ref ref) const;

  std::size_t used() const { return used_; }
  std::size_t holes() const { return holes_; }  // in bytes

  // Closes about this many bytes of holes. `moving` is called just before an entry moves.
  void compact(std::size_t bytes, const std::function<void(Ref from, Ref to)>& moving);

 private:
  static constexpr unsigned index_bits = 24;
  static constexpr Ref index_mask = (1U << index_bits) - 1;
  static constexpr std::size_t classes =
      256;  // class 0 holds the anchors; anchor n lists class n's holes

  struct Array {
    Mapping memory;
    std::size_t slot_size = 0;
    std::uint32_t slots = 0;  // in use, holes included
    std::uint32_t holes = 0;
    std::size_t touched = 0;  // bytes that may be resident
  };

  static std::size_t class_of(std::size_t size);
  static std::size_t slot_size(std::size_t size_class);
  Ref append(std::size_t size_class);
  Ref take_hole(Ref hole);
  void move(Ref from, Ref to) const;
  static void trim(Array& array);

  std::array<Array, classes> arrays_;
  std::size_t used_ = 0;
  std::size_t holes_ = 0;
  std::size_t compacting_ = 0;
};

// A list of entries, oldest first, for eviction policies.
class Queue {
 public:
  explicit Queue(Arena& arena) : arena_(arena), anchor_(arena.make_anchor()) {}

  void push(Entry& entry) {
    arena_.link_before(arena_.ref_of(entry), anchor_);
    ++size_;
    bytes_ += Arena::cost(entry.size());
  }
  void remove(Entry& entry) {
    arena_.unlink(arena_.ref_of(entry));
    --size_;
    bytes_ -= Arena::cost(entry.size());
  }
  Entry& oldest() const { return arena_.at(arena_.at(anchor_).next); }

  bool empty() const { return size_ == 0; }
  std::size_t size() const { return size_; }
  std::size_t bytes() const { return bytes_; }

 private:
  Arena& arena_;
  Ref anchor_;
  std::size_t size_ = 0;
  std::size_t bytes_ = 0;
};

}  // namespace nearside::cache
