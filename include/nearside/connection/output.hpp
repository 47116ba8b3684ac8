// The bytes that a connection has yet to send. A large request is fed in a piece at a time, since
// copying it in one go would hold up every client.
#pragma once

#include <list>

#include "nearside/base/shared_bytes.hpp"

namespace nearside::upstream {

class Output {
 public:
  // Where to append.
  Buffer& tail() { return large_.empty() ? ready_ : large_.back().behind; }
  void append_large(SharedBytes bytes) { large_.emplace_back().bytes = std::move(bytes); }

  // What can be sent now.
  Buffer& ready() {
    constexpr std::size_t piece = 256 << 10;
    if (large_.empty() || ready_.size() >= piece) return ready_;
    Large& large = large_.front();
    ready_.append(large.rest().substr(0, piece));
    large.taken += piece;
    if (large.taken >= large.bytes.view().size()) {
      ready_.append(large.behind.view());
      large_.pop_front();
    }
    return ready_;
  }

  // Whether ready() would give more, though all that it gave has been sent.
  bool has_next_piece() const { return ready_.empty() && !large_.empty(); }
  std::size_t size() const {
    std::size_t size = ready_.size();
    for (const Large& large : large_) size += large.rest().size() + large.behind.size();
    return size;
  }
  void clear() {
    ready_.clear();
    large_.clear();
  }

 private:
  struct Large {
    std::string_view rest() const { return bytes.view().substr(taken); }

    SharedBytes bytes;
    std::size_t taken = 0;
    Buffer behind;
  };

  Buffer ready_;
  std::list<Large> large_;
};

}  // namespace nearside::upstream
