#include "sketch.hpp"

#include <algorithm>

namespace nearside::cache {
namespace {

constexpr std::size_t entries_per_line = 8;
constexpr unsigned rows = 4;
constexpr unsigned largest_count = 15;

struct Counter {
  std::size_t word;
  std::uint64_t shift;
};

Counter counter_of(std::uint64_t hash, unsigned row) {
  const std::uint64_t bits = hash >> (5 * row);
  return {std::size_t{2} * row + (bits & 1U), 4 * (bits >> 1 & 15U)};
}

}  // namespace

void Sketch::fit(std::size_t entries) {
  if (lines_.size() != 0 && entries <= 2 * entries_ + entries_per_line &&
      entries + entries_per_line >= entries_ / 2)
    return;
  entries_ = entries;
  lines_ = Mapping((entries / entries_per_line + 1) * sizeof(Line));
  next_to_age_ = 0;
}

// Only the counters that set the estimate are raised, which keeps collisions from inflating others.
void Sketch::add(std::uint64_t hash) {
  const unsigned count = estimate(hash);
  Line& line = line_of(hash);
  for (unsigned row = 0; row < rows && count < largest_count; ++row) {
    const auto [word, shift] = counter_of(hash, row);
    if ((line[word] >> shift & largest_count) == count) line[word] += std::uint64_t{1} << shift;
  }
  if (++additions_ % (half_life_ * entries_per_line) != 0) return;
  const auto lines = lines_.as<Line>();
  for (std::uint64_t& word : lines[next_to_age_++ % lines.size()])
    word = word >> 1 & 0x7777'7777'7777'7777U;
}

unsigned Sketch::estimate(std::uint64_t hash) const {
  const Line& line = line_of(hash);
  unsigned least = largest_count;
  for (unsigned row = 0; row < rows; ++row) {
    const auto [word, shift] = counter_of(hash, row);
    least = std::min(least, static_cast<unsigned>(line[word] >> shift & largest_count));
  }
  return least;
}

Sketch::Line& Sketch::line_of(std::uint64_t hash) const {
  const auto lines = lines_.as<Line>();
  return lines[(hash >> 32) * lines.size() >> 32];
}

}  // namespace nearside::cache
