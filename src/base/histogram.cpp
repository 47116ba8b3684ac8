#include "nearside/base/histogram.hpp"

#include <algorithm>
#include <numeric>

namespace nearside {

Histogram& Histogram::operator+=(const Histogram& other) {
  for (std::size_t i = 0; i < counts.size(); ++i) counts[i] += other.counts[i];
  seconds += other.seconds;
  return *this;
}

Histogram Histogram::since(const Histogram& earlier) const {
  Histogram later = *this;
  for (std::size_t i = 0; i < counts.size(); ++i)
    later.counts[i] -= std::min(counts[i], earlier.counts[i]);
  later.seconds = std::max(0.0, seconds - earlier.seconds);
  return later;
}

std::uint64_t Histogram::count() const {
  return std::accumulate(counts.begin(), counts.end(), std::uint64_t{0});
}

double Histogram::quantile(double share) const {
  double rank = share * static_cast<double>(count());
  double lower = 0;
  for (std::size_t i = 0; i < upper_bounds_us.size() && rank > 0; ++i) {
    const double upper = static_cast<double>(upper_bounds_us[i]) / 1e6;
    const auto here = static_cast<double>(counts[i]);
    if (rank <= here) return lower + (upper - lower) * rank / here;
    rank -= here;
    lower = upper;
  }
  return lower;
}

}  // namespace nearside
