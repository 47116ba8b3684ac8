#include "nearside/base/clock.hpp"

#include <algorithm>
#include <ctime>

namespace nearside {

Time read_clock() {
  thread_local Time last = long_ago;
  timespec raw{};
  clock_gettime(CLOCK_BOOTTIME, &raw);
  const Time now{std::chrono::seconds(raw.tv_sec) + Duration(raw.tv_nsec)};
  last = std::max(now, last + Duration(1));
  return last;
}

}  // namespace nearside
