#include "nearside/base/output.hpp"

namespace nearside {

void Output::append(const SharedBytes& bytes) {
  if (bytes.is_shared() && !bytes.view().empty()) {
    add_part(bytes);
  } else {
    tail().append(bytes.view());
  }
}

void Output::add_part(SharedBytes bytes) {
  between_ += bytes.view().size() + (parts_.empty() ? 0 : parts_.back().behind.size());
  parts_.emplace_back().bytes = std::move(bytes);
}

void Output::consume(std::size_t count) {
  if (!first_.empty() || parts_.empty()) {
    first_.consume(count);
  } else {
    between_ -= count;
    taken_ += count;
    if (taken_ == parts_.front().bytes.view().size()) {
      first_.swap(parts_.front().behind);
      parts_.pop_front();
      taken_ = 0;
      between_ -= parts_.empty() ? 0 : first_.size();
    }
  }
  // A tail that went on growing would be copied each time it doubled.
  constexpr std::size_t longest_tail = 256 << 10;
  if (Buffer& last = tail(); last.size() >= longest_tail) add_part({last, last.size()});
}

void Output::clear() {
  first_.clear();
  parts_.clear();
  taken_ = between_ = 0;
}

}  // namespace nearside
