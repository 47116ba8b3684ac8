#include "nearside/base/clock.hpp"

#include <algorithm>
#include <ctime>

namespace nearside {

namespace {

thread_local Time last = long_ago;

}  // namespace

std::int64_t unix_ms() {
  return std::chrono::system_clock::now().time_since_epoch() / std::chrono::milliseconds(1);
}

Time recent_time() {
  return last;
}

Time read_clock() {
  timespec raw{};
  clock_gettime(CLOCK_BOOTTIME, &raw);
  const Time now{std::chrono::seconds(raw.tv_sec) + Duration(raw.tv_nsec)};
  last = std::max(now, last + Duration(1));
  return last;
}

}  // namespace nearside
