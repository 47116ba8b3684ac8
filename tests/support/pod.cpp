#include "support/pod.hpp"

#include <sys/resource.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>

#include <fmt/format.h>

namespace nearside::test {
namespace {

// The sanitizers' own memory would not fit.
constexpr bool fits_a_group = !is_sanitized;

Strings with_limit(Strings settings, bool is_in_group) {
  settings.insert(settings.begin(), "cache.max_memory=64MiB");
  if (!is_in_group) settings.push_back(fmt::format("limits.memory={}MiB", Pod::mebibytes));
  return settings;
}

Strings with_own_limit(Strings settings, std::size_t mebibytes) {
  settings.insert(settings.begin(), {fmt::format("limits.memory={}MiB", mebibytes),
                                     "upstream.timeout=1m", "upstream.connect_timeout=1m"});
  return settings;
}

}  // namespace

MemoryGroup::MemoryGroup(std::size_t mebibytes) {
  static int made = 0;
  std::ifstream memberships("/proc/self/cgroup");
  for (std::string line; fits_a_group && !exists() && std::getline(memberships, line);) {
    const bool is_v1 = line.find(":memory:") != std::string::npos;
    if (!is_v1 && !line.starts_with("0::")) continue;
    const std::string path =
        fmt::format("/sys/fs/cgroup{}{}/nearside-test-{}-{}", is_v1 ? "/memory" : "",
                    line.substr(line.find('/')), getpid(), ++made);
    const std::string limit = path + (is_v1 ? "/memory.limit_in_bytes" : "/memory.max");
    std::error_code error;
    if (!std::filesystem::create_directory(path, error)) continue;
    if (std::filesystem::exists(limit) && std::ofstream(limit) << (mebibytes << 20) << std::flush) {
      path_ = path;
    } else {
      std::filesystem::remove(path, error);
    }
  }
}

MemoryGroup::~MemoryGroup() {
  if (exists()) rmdir(path_.c_str());
}

Strings MemoryGroup::wrapper() const {
  if (!exists()) return {};
  return {"sh", "-c", R"(echo $$ >"$0/cgroup.procs" && exec "$@")", path_};
}

Pod::Pod(const std::string& url, Strings settings)
    : MemoryGroup(mebibytes), Nearside(url, with_limit(std::move(settings), exists()), wrapper()) {}

void Pod::fill_cache(Redis& redis) const {
  constexpr int keys = 3500;
  redis(fmt::format("DEBUG POPULATE {} filler 18000", keys));
  REQUIRE(connect()("CACHE.WARM filler:*") == integer(keys));
  REQUIRE(eventually([&] { return stat("memory_bytes") > 56 << 20; }));
}

CrowdedPod::CrowdedPod(Redis& redis, std::size_t mebibytes, Strings settings)
    : Nearside(redis.url(), with_own_limit(std::move(settings), mebibytes)), mebibytes_(mebibytes) {
  redis(fmt::format("DEBUG POPULATE {} filler 18000", mebibytes * 40));
  connect()("CACHE.WARM filler:*");
  REQUIRE(eventually([&] { return stat("memory_bytes") > stat("max_memory_bytes") * 3 / 4; }));
}

void allow_many_files() {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);
}

std::deque<Conn> connect_many(const Nearside& nearside, std::size_t count) {
  std::deque<Conn> clients;
  while (clients.size() < count) clients.push_back(nearside.connect());
  return clients;
}

std::deque<Conn> connect_users(Redis& redis, const Nearside& nearside, std::size_t count) {
  redis("CONFIG SET maxclients 10000");
  for (std::size_t i = 1; i <= count; ++i)
    redis(fmt::format("ACL SETUSER u{} on nopass ~* +@all", i));
  std::deque<Conn> clients;
  for (std::size_t i = 1; i <= count; ++i)
    REQUIRE(clients.emplace_back(nearside.connect())(fmt::format("AUTH u{} x", i)) == ok);
  return clients;
}

void run_greedy_client(const Nearside& nearside) {
  const std::string batch = repeat(encode({"ECHO", std::string(1000, 'e')}), 1000);
  Conn greedy = nearside.connect();
  while (greedy.write(batch)) {
  }
}

Strings benchmark_command(const Nearside& nearside, const std::string& options) {
  return words(fmt::format("redis-benchmark -q -p {} {}", nearside.address().port, options));
}

void benchmark(const Nearside& nearside, const std::string& options) {
  CHECK_THAT(output_of(benchmark_command(nearside, options)),
             Contains("requests per second") && !Contains("Error"));
}

}  // namespace nearside::test
