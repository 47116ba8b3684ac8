// The one clock. Code without I/O takes a Time as an argument instead of reading it.
#pragma once

#include <chrono>

namespace nearside {

using Duration = std::chrono::nanoseconds;
using Time = std::chrono::time_point<std::chrono::steady_clock, Duration>;

inline constexpr Time long_ago{};
inline constexpr Time never = Time::max();

// Each call on a thread returns a later time than the last, so times also order events.
// The clock runs on while the machine is suspended, as Redis's TTLs do.
Time read_clock();

// The wall clock, for deadlines that outlive the process.
Duration unix_time();
std::int64_t unix_ms();

// What read_clock() last returned on this thread. It costs next to nothing.
Time recent_time();

}  // namespace nearside
