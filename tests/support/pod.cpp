#include "support/pod.hpp"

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

}  // namespace nearside::test
