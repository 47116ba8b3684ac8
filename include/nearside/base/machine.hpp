// Where time and chance come from, and where the log goes. This is the part of the runtime that is
// not tied to a loop, so any thread may use it. net/runtime.hpp has the rest.
#pragma once

#include <cstdint>
#include <span>

#include "nearside/base/clock.hpp"

namespace nearside {

namespace log {
class Log;
}

class Machine {
 public:
  virtual Time uptime() const = 0;
  virtual Duration since_1970() const = 0;
  virtual Duration cpu_time() const = 0;  // that the process has taken
  virtual void fill_at_random(std::span<unsigned char> bytes) const = 0;  // fit for secrets
  virtual std::uint64_t hash_seed() const = 0;  // the same on all threads, and never 0
  virtual log::Log& log() const = 0;

 protected:
  ~Machine() = default;
};

class RealMachine final : public Machine {
 public:
  Time uptime() const override;
  Duration since_1970() const override;
  Duration cpu_time() const override;
  void fill_at_random(std::span<unsigned char> bytes) const override;
  std::uint64_t hash_seed() const override;
  log::Log& log() const override;  // on standard error
};

inline constexpr RealMachine real_machine;

}  // namespace nearside
