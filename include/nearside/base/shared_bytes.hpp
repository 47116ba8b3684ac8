// Bytes that are either a small copy, or shared by several owners.
#pragma once

#include <memory>
#include <string>

#include "nearside/base/buffer.hpp"
#include "nearside/base/charge.hpp"
#include "nearside/base/recycler.hpp"

namespace nearside {

class SharedBytes {
 public:
  // Its bytes may move between calls, but never change.
  class Source {
   public:
    virtual ~Source() = default;
    virtual std::string_view view() const = 0;
  };

  SharedBytes() = default;
  explicit SharedBytes(std::string_view copied)
      : copy_(copied.size() < worth_sharing ? copied : ""), charge_(copy_.size()) {
    if (copied.size() < worth_sharing) return;
    Buffer buffer;
    buffer.append(copied);
    *this = SharedBytes(buffer, copied.size());
  }
  // Empties the buffer, and stands for its first `size` bytes.
  SharedBytes(Buffer& taken, std::size_t size) : source_(std::make_shared<Taken>(taken, size)) {}
  explicit SharedBytes(std::shared_ptr<const Source> source) : source_(std::move(source)) {}

  std::string_view view() const { return source_ ? source_->view() : std::string_view(copy_); }
  bool is_shared() const { return source_ != nullptr; }

 private:
  static constexpr std::size_t worth_sharing = 32 << 10;

  struct Taken final : Source {
    Taken(Buffer& from, std::size_t its_size) : size(its_size) { buffer.swap(from); }
    std::string_view view() const override { return buffer.view().substr(0, size); }

    Buffer buffer;
    std::size_t size;
  };

  std::basic_string<char, std::char_traits<char>, RecyclingAllocator<char>> copy_;
  Charge charge_;
  std::shared_ptr<const Source> source_;
};

}  // namespace nearside
