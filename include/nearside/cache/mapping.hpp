// Zeroed memory straight from the kernel. It costs nothing until it is touched, grows without being
// copied, and really goes back when it is released.
#pragma once

#include <cstddef>
#include <span>
#include <utility>

namespace nearside::cache {

class Mapping {
 public:
  Mapping() = default;
  explicit Mapping(std::size_t size) { resize(size); }
  Mapping(Mapping&& other) noexcept
      : data_(std::exchange(other.data_, nullptr)), size_(std::exchange(other.size_, 0)) {}
  Mapping& operator=(Mapping&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    return *this;
  }
  ~Mapping();

  void resize(std::size_t size);  // it may move. Throws std::bad_alloc.
  void release(std::size_t from, std::size_t to);

  char* data() const { return data_; }
  std::size_t size() const { return size_; }

  template <typename T>
  std::span<T> as() const {
    return {reinterpret_cast<T*>(data_), size_ / sizeof(T)};
  }

 private:
  char* data_ = nullptr;
  std::size_t size_ = 0;
};

}  // namespace nearside::cache
