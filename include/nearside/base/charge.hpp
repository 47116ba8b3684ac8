// Counts the bytes that are in transit on this thread: in buffers, and in whatever else holds
// requests and replies. The memory budget watches the sum.
#pragma once

#include <cstddef>
#include <utility>

#include "nearside/base/ambient.hpp"

namespace nearside {

inline std::size_t bytes_in_transit() {
  return ambient.bytes_in_transit;
}

// Counts bytes that are not in a Buffer, for as long as it lives.
class Charge {
 public:
  explicit Charge(std::size_t bytes = 0) { set(bytes); }
  Charge(const Charge& other) : Charge(other.bytes_) {}
  Charge(Charge&& other) noexcept : bytes_(std::exchange(other.bytes_, 0)) {}
  Charge& operator=(const Charge& other) { return *this = Charge(other); }
  Charge& operator=(Charge&& other) noexcept {
    std::swap(bytes_, other.bytes_);
    return *this;
  }
  ~Charge() { set(0); }

  void set(std::size_t bytes) { ambient.bytes_in_transit += bytes - std::exchange(bytes_, bytes); }
  void add(std::size_t bytes) { set(bytes_ + bytes); }
  std::size_t bytes() const { return bytes_; }

 private:
  std::size_t bytes_ = 0;
};

}  // namespace nearside
