// A queue that can be indexed. Unlike a std::deque, it is small while it holds little, which
// matters where each of thousands of connections has one.
#pragma once

#include <cstddef>
#include <iterator>
#include <utility>
#include <vector>

namespace nearside {

template <typename T>
class Queue {
 public:
  bool empty() const { return items_.empty(); }
  std::size_t size() const { return items_.size() - head_; }

  T& front() { return items_[head_]; }
  const T& front() const { return items_[head_]; }
  const T& back() const { return items_.back(); }
  const T& operator[](std::size_t index) const { return items_[head_ + index]; }

  auto begin() const { return items_.begin() + static_cast<std::ptrdiff_t>(head_); }
  auto end() const { return items_.end(); }
  auto rbegin() const { return std::make_reverse_iterator(end()); }
  auto rend() const { return std::make_reverse_iterator(begin()); }

  void push_back(T item) { items_.push_back(std::move(item)); }
  // The item is destroyed last, so its destructor finds the queue in order.
  void pop_front() {
    const T item = std::move(items_[head_++]);
    if (head_ == items_.size() || head_ >= long_gap) close_gap();
  }

 private:
  static constexpr std::size_t long_gap = 1024;

  void close_gap() {
    if (head_ < 4 * size()) return;
    if (head_ == items_.size()) {
      items_.clear();
      if (items_.capacity() > 2 * long_gap) items_ = std::vector<T>();
    } else {
      items_.erase(items_.begin(), begin());
    }
    head_ = 0;
  }

  std::vector<T> items_;
  std::size_t head_ = 0;
};

}  // namespace nearside
