// A Nearside with 128 MiB: in a real cgroup where the test may make one, and otherwise by
// limits.memory. When it ends, the test checks its peak resident size.
#pragma once

#include "support/servers.hpp"

namespace nearside::test {

class MemoryGroup {
 public:
  explicit MemoryGroup(std::size_t mebibytes);  // below the test's own group
  MemoryGroup(const MemoryGroup&) = delete;
  MemoryGroup& operator=(const MemoryGroup&) = delete;
  ~MemoryGroup();

  bool exists() const { return !path_.empty(); }
  Strings wrapper() const;  // runs a program in it

 private:
  std::string path_;
};

class Pod : private MemoryGroup, public Nearside {
 public:
  static constexpr std::size_t mebibytes = 128;

  explicit Pod(const std::string& url, Strings settings = {});
  Pod(const Pod&) = delete;
  Pod& operator=(const Pod&) = delete;
  ~Pod() { check_peak_memory(mebibytes); }

  // So that there is no room to spare.
  void fill_cache(Redis& redis) const;
};

// A Nearside under limits.memory, with a full cache, for thousands of clients. It is in no cgroup,
// where the kernel's memory for their sockets would count too.
class CrowdedPod : public Nearside {
 public:
  CrowdedPod(Redis& redis, std::size_t mebibytes, Strings settings = {});
  CrowdedPod(const CrowdedPod&) = delete;
  CrowdedPod& operator=(const CrowdedPod&) = delete;
  ~CrowdedPod() { check_peak_memory(mebibytes_); }

 private:
  std::size_t mebibytes_;
};

// For this process and those that it starts from now on.
void allow_many_files();

std::deque<Conn> connect_many(const Nearside& nearside, std::size_t count);
// Each logs in as a new user of its own: u1, u2 and so on.
std::deque<Conn> connect_users(Redis& redis, const Nearside& nearside, std::size_t count);

// It writes and never reads, until memory is so short that it is closed.
void run_greedy_client(const Nearside& nearside);

// Runs redis-benchmark, which fails at an error from the server.
Strings benchmark_command(const Nearside& nearside, const std::string& options);
void benchmark(const Nearside& nearside, const std::string& options);

}  // namespace nearside::test
