// A contiguous queue of bytes. An empty buffer holds no memory: it borrows a recycled block when
// first written to, so idle connections are small and busy ones do not allocate.
#pragma once

#include <cstddef>
#include <cstring>
#include <span>
#include <string_view>

namespace nearside {

class Buffer {
 public:
  Buffer() = default;
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() { clear(); }

  std::string_view view() const { return {data_ + begin_, size()}; }
  std::size_t size() const { return end_ - begin_; }
  bool empty() const { return begin_ == end_; }

  void append(std::string_view bytes) {
    if (bytes.empty()) return;
    std::memcpy(prepare(bytes.size()).data(), bytes.data(), bytes.size());
    commit(bytes.size());
  }

  // At least `count` writable bytes at the end. Earlier views become invalid.
  std::span<char> prepare(std::size_t count) {
    if (capacity_ - end_ < count) make_room(count);
    return {data_ + end_, capacity_ - end_};
  }
  void commit(std::size_t count) { end_ += count; }

  void consume(std::size_t count) {
    begin_ += count;
    if (empty()) clear();
  }
  void clear();
  void truncate(std::size_t count) {  // to its first bytes
    end_ = begin_ + count;
    if (empty()) clear();
  }

  std::size_t capacity() const { return capacity_; }
  // Makes room for this many bytes in all, in the smallest block that holds them.
  void reserve(std::size_t total) {
    if (capacity_ - begin_ < total) move_to_block(total);
  }
  // For bytes that must wait, so that a few of them do not keep a large block.
  void shrink() {
    if (!empty() && capacity_ > 4 * size() + 64) move_to_block(size());
  }

  // Blocks are kept for reuse while they and the bytes in transit stay below this. A thread
  // keeps none until it has called this, and must call it with 0 before it ends.
  static void limit_spares(std::size_t bytes);
  static std::size_t spare_bytes();
  static void free_idle_spares();  // those that have not been needed since the last call
  void swap(Buffer& other) noexcept;
  void rewind() { begin_ = end_ = 0; }  // empties it, but keeps its block

 private:
  void make_room(std::size_t count);
  void move_to_block(std::size_t least);

  char* data_ = nullptr;
  std::size_t begin_ = 0;
  std::size_t end_ = 0;
  std::size_t capacity_ = 0;
};

}  // namespace nearside
