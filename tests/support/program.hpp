// A running server or Nearside, as a real process or in the simulated world.
#pragma once

#include <csignal>
#include <string>

namespace nearside::test {

// It is killed when this object ends.
class Program {
 public:
  virtual ~Program() = default;

  virtual std::string output() const = 0;  // standard output and error so far
  virtual bool has_exited() = 0;
  virtual int wait() = 0;  // the exit code, or 128 plus the signal
  virtual void signal(int number) = 0;
  virtual std::size_t peak_memory() const = 0;

  void freeze() { signal(SIGSTOP); }  // it has stopped when this returns
  void thaw() { signal(SIGCONT); }
};

}  // namespace nearside::test
