#include "nearside/base/machine.hpp"

#include <sys/random.h>

#include <array>
#include <bit>
#include <cstdio>
#include <ctime>
#include <system_error>

#include "nearside/base/log.hpp"

namespace nearside {
namespace {

Duration read_system_clock(clockid_t clock) {
  timespec raw{};
  clock_gettime(clock, &raw);
  return std::chrono::seconds(raw.tv_sec) + Duration(raw.tv_nsec);
}

}  // namespace

Time RealMachine::uptime() const {
  return Time(read_system_clock(CLOCK_BOOTTIME));
}

Duration RealMachine::since_1970() const {
  return read_system_clock(CLOCK_REALTIME);
}

Duration RealMachine::cpu_time() const {
  return read_system_clock(CLOCK_PROCESS_CPUTIME_ID);
}

void RealMachine::fill_at_random(std::span<unsigned char> bytes) const {
  if (getentropy(bytes.data(), bytes.size()) != 0)
    throw std::system_error(errno, std::generic_category(), "cannot get random bytes");
}

std::uint64_t RealMachine::hash_seed() const {
  static const std::uint64_t seed = [this] {
    std::array<unsigned char, sizeof(std::uint64_t)> bytes{};
    fill_at_random(bytes);
    return std::bit_cast<std::uint64_t>(bytes) | 1;
  }();
  return seed;
}

// It is never destroyed, since a broker's thread may still write to it while the process exits.
log::Log& RealMachine::log() const {
  static log::Log& log = *new log::Log([](std::string_view line) {
    static_cast<void>(std::fwrite(line.data(), 1, line.size(), stderr));
  });
  return log;
}

}  // namespace nearside
