// The bytes that a connection has yet to send. Large ones are sent from where they lie.
#pragma once

#include <list>

#include "nearside/base/shared_bytes.hpp"

namespace nearside {

class Output {
 public:
  Buffer& tail() { return parts_.empty() ? first_ : parts_.back().behind; }  // where to append
  const Buffer& tail() const { return parts_.empty() ? first_ : parts_.back().behind; }
  void append(const SharedBytes& bytes);  // after this, tail() may be another

  std::string_view front() const {  // empty only if all is
    return !first_.empty() || parts_.empty() ? first_.view()
                                             : parts_.front().bytes.view().substr(taken_);
  }
  void consume(std::size_t count);  // of front()

  std::size_t size() const {
    return first_.size() + (parts_.empty() ? 0 : between_ + parts_.back().behind.size());
  }
  bool empty() const { return first_.empty() && parts_.empty(); }
  void clear();
  void shrink() { tail().shrink(); }  // see Buffer

 private:
  struct Part {
    SharedBytes bytes;
    Buffer behind;
  };

  void add_part(SharedBytes bytes);

  Buffer first_;
  std::list<Part> parts_;
  std::size_t taken_ = 0;    // of the first part's bytes
  std::size_t between_ = 0;  // all that is left in the parts, but for the tail
};

}  // namespace nearside
