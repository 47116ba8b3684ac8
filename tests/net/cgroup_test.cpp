#include "nearside/net/cgroup.hpp"

#include "nearside/memory/room.hpp"
#include "support/servers.hpp"

namespace nearside::test {
namespace {

struct Tree : TempDir {
  void put(const std::string& name, const std::string& content) const {
    std::filesystem::create_directories(std::filesystem::path(path(name)).parent_path());
    write(name, content);
  }
};

}  // namespace

TEST_CASE_METHOD(Tree, "under cgroup v2 the tightest ancestor counts and idle file cache is free") {
  put("proc/self/cgroup", "0::/pod/sidecar\n");
  put("proc/self/mountinfo",
      "1 0 0:1 / / rw - ext4 /dev/a rw\n2 1 0:2 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 "
      "rw\n");
  put("sys/fs/cgroup/pod/sidecar/memory.max", "max\n");
  const net::Cgroup cgroup(path());
  CHECK_FALSE(cgroup.room());

  put("sys/fs/cgroup/pod/sidecar/memory.max", "1000\n");
  put("sys/fs/cgroup/pod/sidecar/memory.current", "700\n");
  put("sys/fs/cgroup/pod/sidecar/memory.stat", "anon 500\nactive_file 50\ninactive_file 150\n");
  CHECK(cgroup.room()->free == 450);
  put("sys/fs/cgroup/pod/memory.high", "5000\n");
  put("sys/fs/cgroup/pod/memory.current", "4900\n");
  CHECK(cgroup.room()->free == 100);
}

TEST_CASE_METHOD(Tree, "under cgroup v1 a container sees its own group at the mount point") {
  put("proc/self/cgroup", "5:cpu:/other\n4:memory:/docker/abc\n0::/\n");
  put("proc/self/mountinfo",
      "2 1 0:2 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n3 1 0:3 /docker/abc "
      "/sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n");
  put("sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n");
  const net::Cgroup cgroup(path());
  CHECK_FALSE(cgroup.room());
  put("sys/fs/cgroup/memory/memory.limit_in_bytes", "1000\n");
  put("sys/fs/cgroup/memory/memory.usage_in_bytes", "900\n");
  put("sys/fs/cgroup/memory/memory.stat", "inactive_file 1\ntotal_inactive_file 200\n");
  CHECK(cgroup.room()->free == 300);
  CHECK_FALSE(net::Cgroup(path("nowhere")).room());
}

TEST_CASE_METHOD(Tree, "what others take of the cgroup is not the process's to use") {
  put("proc/self/cgroup", "0::/\n");
  put("proc/self/mountinfo", "30 23 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw\n");
  put("proc/self/statm", "9000 100 50 1 0 1 0\n");
  put("sys/fs/cgroup/memory.max", "100000000\n");
  put("sys/fs/cgroup/memory.current", "30000000\n");
  const net::SystemMemory process(path());
  const memory::Room room(process);
  CHECK(process.resident() == 100 * static_cast<std::size_t>(getpagesize()));
  CHECK(room.cgroup_limit() == 100'000'000);
  CHECK(room.left_by_cgroup() == 70'000'000 + process.resident());
}

}  // namespace nearside::test
