// Bytes that are either a copy, or part of a buffer that several owners keep alive.
#pragma once

#include <memory>
#include <string>

#include "nearside/base/buffer.hpp"

namespace nearside {

class SharedBytes {
 public:
  SharedBytes() = default;
  explicit SharedBytes(std::string_view copied) : copy_(copied) {}
  SharedBytes(std::shared_ptr<const Buffer> buffer, std::string_view part)
      : buffer_(std::move(buffer)), part_(part) {}

  std::string_view view() const { return buffer_ ? part_ : copy_; }
  bool is_shared() const { return buffer_ != nullptr; }

 private:
  std::string copy_;
  std::shared_ptr<const Buffer> buffer_;
  std::string_view part_;
};

}  // namespace nearside
