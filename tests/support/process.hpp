// Child processes and scratch files for tests.
#pragma once

#include <sys/types.h>

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "nearside/net/descriptor.hpp"
#include "support/program.hpp"

namespace nearside::test {

using Strings = std::vector<std::string>;

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
inline constexpr bool is_sanitized = true;
#else
inline constexpr bool is_sanitized = false;
#endif

// Polls until the condition holds. False if it still does not after 30 seconds, which are
// simulated ones if there is a simulated world.
bool eventually(const std::function<bool()>& condition);

std::size_t count_of(const std::string& text, const std::string& part);

class TempDir {
 public:
  TempDir();
  TempDir(const TempDir&) = delete;
  TempDir& operator=(const TempDir&) = delete;
  ~TempDir();

  std::string path(const std::string& name = "") const { return path_ + '/' + name; }
  std::string write(const std::string& name, const std::string& content) const;  // gives its path

 private:
  std::string path_;
};

// It is also killed when the test program ends.
class Process final : public Program {
 public:
  // The `given` descriptors become its own, from 3 on.
  explicit Process(Strings command, const Strings& environment = {}, std::vector<int> given = {});
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  ~Process() override;

  pid_t pid() const { return pid_; }
  std::string output() const override;
  bool has_exited() override;
  int wait() override;
  void signal(int number) override;
  std::size_t peak_memory() const override;

 private:
  TempDir directory_;
  pid_t pid_;
  std::optional<int> exit_code_;
};

std::string read_file(const std::string& path);

}  // namespace nearside::test
