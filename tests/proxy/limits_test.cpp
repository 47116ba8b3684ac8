// The stated limits, each at its edge and just past it. Those of settings are in load_test.cpp.
#include <fmt/format.h>

#include "support/pod.hpp"

namespace nearside::test {
namespace {

struct Capped : Stack {
  Capped() : Stack({"upstream.timeout=1m"}) {}
  ~Capped() { nearside.check_peak_memory(100); }

  bool is_cached(const Strings& read) {
    client.call(read);
    const long long before = nearside.stat("hits");
    CHECK((client.call(read) == redis.direct().call(read)));
    return nearside.stat("hits") > before;
  }
};

}  // namespace

TEST_CASE_METHOD(Capped, "a read past a limit of the cache is forwarded, and still right") {
  CHECK(is_cached({"GET", std::string(65'535, 'k')}));
  CHECK_FALSE(is_cached({"GET", std::string(65'536, 'k')}));
  CHECK(is_cached({"HGET", "h", std::string(65'525, 'f')}));  // 65,535 bytes with its framing
  CHECK_FALSE(is_cached({"HGET", "h", std::string(65'526, 'f')}));

  Strings exists{"EXISTS"};
  for (int i = 0; i < 16; ++i) exists.push_back(std::to_string(i));
  CHECK(is_cached(exists));
  exists.emplace_back("16");
  CHECK_FALSE(is_cached(exists));

  for (const std::size_t extra : {0U, 5U}) {
    const std::string key = std::to_string(extra);
    CHECK(client.call({"SET", "v" + key, std::string((1 << 20) + extra, 'v')}) == ok);
    CHECK(is_cached({"GET", "v" + key}) == (extra == 0));
  }
}

TEST_CASE_METHOD(Capped, "a line may have 64 KiB") {
  for (const std::string start : {"", "*", "*1\r\n$"}) {
    Conn conn = nearside.connect();
    conn.write(start + std::string(65'537, '1'));
    CHECK_THAT(conn.read(), StartsWith("-ERR Protocol error: too big"));
    CHECK(conn.read() == closed);
  }
  client.write("ECHO " + std::string(65'531, 'e') + "\n");
  CHECK((client.read() == bulk(std::string(65'531, 'e'))));
}

TEST_CASE_METHOD(Capped, "a transaction may hold 4,096 commands about the connection") {
  client("MULTI");
  CHECK(client.pipeline(Strings(4096, "CLIENT GETNAME")).back() == queued);
  CHECK((client("EXEC") == array(Strings(4096, nil))));
  client("MULTI");
  CHECK(client.pipeline(Strings(4097, "CLIENT GETNAME")).back() == closed);
  CHECK_THAT(nearside.log(), Contains("too many commands about the connection"));
}

TEST_CASE_METHOD(Capped, "1,024 users may be logged in", "[simulated]") {
  redis("ACL SETUSER u1024 on nopass ~* +@all");
  std::deque<Conn> clients = connect_users(redis, nearside, 1023);  // no login at all is one too
  CHECK_THAT(nearside.connect()("AUTH u1024 x"), Contains("more than 1024 different users"));
  CHECK(clients.back()("PING") == pong);
  clients.pop_front();
  CHECK(eventually([&] { return nearside.connect()("AUTH u1024 x") == ok; }));
}

TEST_CASE_METHOD(Capped, "65,536 unanswered requests hold a lane's clients back, and none is lost",
                 "[simulated]") {
  std::deque<Conn> clients;
  for (int i = 0; i < 70; ++i)
    clients.emplace_back(nearside.connect()).pipeline(Strings(99, "TIME"));
  long long others = nearside.stat("commands");
  const auto taken = [&] { return nearside.stat("commands") - ++others; };
  redis.process().freeze();
  const std::string thousand = repeat(encode({"INCR", "n"}), 1000);
  for (Conn& each : clients) each.write(thousand);
  CHECK(eventually([&] { return taken() > 65'000; }));
  CHECK(taken() <= 65'536);
  redis.process().thaw();
  for (Conn& each : clients) CHECK_THAT(each.read(1000).back(), StartsWith(":"));
  CHECK(redis("GET n") == bulk("70000"));
}

TEST_CASE_METHOD(Capped, "a write may have 512 tags, and CACHE.KEYS gives 10,000 keys") {
  std::string tags;
  for (int i = 0; i < 512; ++i) tags += fmt::format(" TAG t{}", i);
  CHECK_THAT(client("CACHE.SET k v DEPENDS d" + tags), Contains("at most 512"));
  CHECK(redis("DBSIZE") == integer(0));
  CHECK(client("CACHE.SET k v" + tags) == ok);
  CHECK(client("CACHE.INVALIDATE TAG t511") == integer(1));

  redis("DEBUG POPULATE 10001");
  CHECK(client("CACHE.WARM key:*") == integer(10'001));
  CHECK_THAT(client("CACHE.KEYS * 10001").substr(0, 8), StartsWith("*10000\r\n"));
}

}  // namespace nearside::test
