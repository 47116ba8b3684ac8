// How much of the process's memory limit each part of the stored data may use, in bytes.
#pragma once

#include <algorithm>
#include <functional>

namespace nearside::store {

class Allowances {
 public:
  // `limit` gives SIZE_MAX if there is none. Only the loop may ask for it.
  explicit Allowances(std::function<std::size_t()> limit) : limit_(std::move(limit)) {}

  std::size_t queue_index() const { return limit_() / 4; }

  // The disk tier's index, the snapshot's index, or the names of the writes that are set aside.
  std::size_t small_index() const { return limit_() / 16; }

  // What must be in memory whole: a frame of a snapshot, or the queued values for one MGET.
  std::size_t largest_read() const { return limit_() / 16; }

  // Values that are on their way to a file or from it. One more may overshoot it.
  std::size_t buffer() const { return std::min<std::size_t>(limit_() / 32, 4 << 20); }

 private:
  std::function<std::size_t()> limit_;
};

}  // namespace nearside::store
