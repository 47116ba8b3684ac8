#include "nearside/base/clock.hpp"

#include <algorithm>

#include "nearside/base/ambient.hpp"

namespace nearside {

Duration unix_time() {
  return ambient.machine->since_1970();
}

std::int64_t unix_ms() {
  return unix_time() / std::chrono::milliseconds(1);
}

Time recent_time() {
  return ambient.recent;
}

Time read_clock() {
  const Time now = ambient.machine->uptime();
  return ambient.recent = std::max(now, ambient.recent + Duration(1));
}

}  // namespace nearside
