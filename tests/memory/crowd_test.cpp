// Thousands of clients cannot take the process past its limit, or keep each other waiting for ever.
#include <csignal>
#include <ranges>

#include <fmt/format.h>

#include "support/certificates.hpp"
#include "support/pod.hpp"

namespace nearside::test {
namespace {

struct ManyFiles {
  ManyFiles() { allow_many_files(); }
};

struct Crowd : private ManyFiles {
  Redis redis;
};

std::string health(const Nearside& nearside) {
  return nearside.connect().text("CACHE.HEALTH");
}

std::size_t resident_mebibytes(const Nearside& nearside) {
  const std::string status = read_file(fmt::format("/proc/{}/status", nearside.pid()));
  return std::stoul(status.substr(status.find("VmRSS:") + 6)) >> 10;
}

void check_nobody_suffered(const Nearside& nearside) {
  CHECK(nearside.stat("clients_dropped") == 0);
  CHECK(nearside.stat("memory_refusals") == 0);
}

}  // namespace

TEST_CASE_METHOD(Crowd, "as many users as may log in take less than 100 MiB") {
  const Nearside nearside(redis.url(), {"upstream.timeout=1m"});
  const std::deque<Conn> clients = connect_users(redis, nearside, 1023);
  nearside.check_peak_memory(100);
}

TEST_CASE_METHOD(Crowd, "half-read requests cannot hold the whole budget") {
  const CrowdedPod pod(redis, 32);
  benchmark(pod,
            GENERATE("-c 2000 -n 6000 -d 60000 -t set", "-c 1000 -n 32000 -P 16 -d 5000 -t set",
                     "-c 1000 -n 2000 -d 20000 -t mset", "-c 300 -n 300 -d 1100000 -t set"));
  check_nobody_suffered(pod);
}

TEST_CASE_METHOD(Crowd, "clients that are killed while they wait for memory leave nothing behind") {
  const CrowdedPod pod(redis, 32);
  Process load(benchmark_command(pod, "-c 700 -n 100000000 -d 100000 -t set"));
  REQUIRE(eventually([&] { return pod.stat("clients") > 700 && pod.stat("memory_waits") > 0; }));
  load.signal(SIGKILL);
  CHECK(pod.connect().call({"SET", "k", std::string(40'000, 'v')}) == ok);
  CHECK(eventually([&] { return pod.stat("clients") == 1; }));
  CHECK_THAT(health(pod), Contains("status:ok"));
}

TEST_CASE_METHOD(Crowd, "many small requests count as one large one does", "[simulated]") {
  const CrowdedPod pod(redis, GENERATE(32U, 128U));
  const std::string request = encode({"SET", "k", std::string(30'000, 'v')});
  std::deque<Conn> clients = connect_many(pod, 5000);
  redis.process().freeze();
  for (Conn& each : clients) each.write(request);
  CHECK(eventually([&] { return pod.stat("memory_waiting") > 0; }));
  redis.process().thaw();
  for (Conn& each : clients) REQUIRE(each.read() == ok);
  check_nobody_suffered(pod);
}

TEST_CASE_METHOD(Crowd, "subscribers that read late hold nothing meanwhile") {
  const auto [count, messages, size, protocol] = GENERATE(table<std::size_t, int, std::size_t, int>(
      {{500, 30, 20'000, 2}, {5000, 3, 10'000, 3}, {500, 2, 400'000, 2}}));
  const CrowdedPod pod(redis, 32);
  std::deque<Conn> clients = connect_many(pod, count);
  for (Conn& each : clients) each.send({fmt::format("HELLO {}", protocol), "SUBSCRIBE c"});
  for (Conn& each : clients) REQUIRE_THAT(each.read(2).back(), Contains("subscribe"));
  const std::string text(size, 'm');
  for (int i = 0; i < messages; ++i) redis.direct().call({"PUBLISH", "c", text});

  const std::string message =
      (protocol == 2 ? "*3\r\n" : ">3\r\n") + bulk("message") + bulk("c") + bulk(text);
  for (Conn& each : clients | std::views::reverse) {
    for (int i = 0; i < messages; ++i) REQUIRE((each.read() == message));
  }
  // Freed buffers leave holes in the heap, which must not keep new clients out.
  CHECK(eventually([&] { return pod.stat("memory_buffers_bytes") < 256 << 10; }));
  check_nobody_suffered(pod);
}

TEST_CASE_METHOD(Crowd, "memory goes back to the system after a burst") {
  const Nearside nearside(redis.url(), {"cache.max_memory=8MiB"});
  redis("DEBUG POPULATE 2000 key 8000");
  const std::size_t before = resident_mebibytes(nearside);
  Strings gets;
  std::string mget = "MGET";
  for (int i = 0; i < 2000; ++i) {
    gets.push_back(fmt::format("GET key:{}", i));
    mget += fmt::format(" key:{}", i);
  }
  // Clients that hold a lane up may get connections of their own, and then Redis keeps the replies.
  std::deque<Conn> clients;
  const auto burst = [&] {
    clients = connect_many(nearside, 12);
    for (std::size_t i = 0; i < clients.size(); ++i)
      clients[i].send(i % 2 == 0 ? gets : Strings{mget});
    for (Conn& each : clients) each.peek();
    for (std::size_t i = 0; i < clients.size(); ++i) clients[i].read(i % 2 == 0 ? gets.size() : 1);
    return (nearside.process().peak_memory() >> 20) > before + 48;
  };
  REQUIRE(eventually(burst));
  CHECK(eventually([&] { return is_sanitized || resident_mebibytes(nearside) < before + 8 + 6; }));
}

TEST_CASE_METHOD(Crowd, "a stall shows in health, and those who leave during it are noticed") {
  const CrowdedPod pod(redis, 32, {"limits.stall_timeout=1m"});
  const std::string request = encode({"SET", "k", std::string(60'000, 'v')});
  std::deque<Conn> writers = connect_many(pod, 500);
  redis("CLIENT PAUSE 60000 WRITE");
  for (Conn& each : writers) each.write(request);
  REQUIRE(eventually([&] { return pod.stat("memory_stalled") == 1; }));
  CHECK_THAT(health(pod), Contains("status:degraded"));

  std::deque<Conn> leavers = connect_many(pod, 100);
  for (Conn& each : leavers) each.write(request.substr(0, 20'000));
  REQUIRE(eventually([&] { return pod.stat("clients") == 601; }));
  leavers.clear();
  CHECK(eventually([&] { return pod.stat("clients") == 501; }));

  redis("CLIENT UNPAUSE");
  for (Conn& each : writers) REQUIRE(each.read() == ok);
  CHECK(eventually([&] { return count_of(health(pod), "status:ok") == 1; }));
}

TEST_CASE_METHOD(Crowd, "requests that come in two halves all finish, and others pass them") {
  Strings command{"HSET", "h"};
  for (int i = 0; i < 60; ++i) command.insert(command.end(), {std::to_string(i), repeat("v", 999)});
  const std::string set = encode({"SET", "k", std::string(60'000, 'v')});
  const auto [request, replies] = GENERATE_COPY(table<std::string, std::size_t>(
      {{set, 1}, {encode(command), 1}, {encode({"MULTI"}) + set + encode({"EXEC"}), 3}}));
  const CrowdedPod pod(redis, 32, {"limits.stall_timeout=1m"});
  std::deque<Conn> clients = connect_many(pod, 1000);
  for (Conn& each : clients) each.write(request.substr(0, request.size() / 2));
  REQUIRE(eventually([&] { return pod.stat("memory_waiting") > 0; }));
  CHECK(pod.connect().call({"SET", "other", std::string(40'000, 'v')}) == ok);
  for (Conn& each : clients | std::views::reverse) {
    each.write(request.substr(request.size() / 2));
  }
  for (Conn& each : clients) REQUIRE_THAT(each.read(replies).back(), !StartsWith("-"));
  check_nobody_suffered(pod);
}

TEST_CASE_METHOD(Crowd, "a request that stops halfway is left to Redis when others need its room") {
  const CrowdedPod pod(redis, 32);
  const std::string request = encode({"SET", "k", std::string(500'000, 'v')});
  std::deque<Conn> clients = connect_many(pod, 80);
  for (Conn& each : clients) each.write(request.substr(0, 300'000));
  CHECK(pod.connect().call({"SET", "other", std::string(900'000, 'v')}) == ok);
  for (Conn& each : clients) each.write(request.substr(300'000));
  for (Conn& each : clients) REQUIRE(each.read() == ok);
  CHECK(redis("STRLEN k") == integer(500'000));
  check_nobody_suffered(pod);
}

TEST_CASE_METHOD(Crowd, "whole arguments that are left to Redis are not kept as well") {
  const auto [head, word, words] = GENERATE(table<Strings, std::size_t, std::size_t>(
      {{{"HSET", "h"}, 499, 120},
       {{"SADD", "s"}, 50, 1000},
       {{"MSET"}, 499, 120},
       {{"EVAL", "return 1 --" + repeat("-", 25'000), "1", "k"}, 35'000, 1}}));
  Strings command = head;
  command.resize(head.size() + words, repeat("v", word));
  const std::string request = encode(command);
  const CrowdedPod pod(redis, 32, {"limits.stall_timeout=1m"});
  std::deque<Conn> clients = connect_many(pod, 600);
  for (Conn& each : clients) each.write(request.substr(0, request.size() / 2));
  REQUIRE(eventually([&] { return pod.stat("memory_waits") > 0; }));
  // Together they are more than the budget can become.
  CHECK(eventually([&] { return pod.stat("memory_waiting") == 0; }));
  CHECK(pod.connect().call({"SET", "other", std::string(40'000, 'v')}) == ok);
  for (Conn& each : clients) each.write(request.substr(request.size() / 2));
  for (Conn& each : clients) REQUIRE_THAT(each.read(), !StartsWith("-"));
  check_nobody_suffered(pod);
}

// A sanitizer replaces malloc, so Nearside cannot see its own size there.
TEST_CASE_METHOD(Crowd, "clients for which there is no memory are turned away",
                 is_sanitized ? "[.]" : "") {
  const CrowdedPod pod(redis, 32, {"limits.clients=100000"});
  Conn first = pod.connect();
  std::deque<Conn> clients;
  for (std::string reply = ok; reply == ok;) {
    // The name stands in for the thousands of further clients that it would take.
    reply = clients.emplace_back(pod.connect()).call({"CLIENT", "SETNAME", repeat("n", 10'000)});
    if (reply != ok) CHECK((reply == closed || reply.starts_with("-ERR max number of clients")));
  }
  CHECK(first("SET k v") == ok);
}

TEST_CASE_METHOD(Crowd, "replies may be read late, and in any order") {
  const auto [count, depth, size] = GENERATE(table<std::size_t, std::size_t, std::size_t>(
      {{5000, 1, 30'000}, {500, 50, 20'000}, {400, 1, 1'000'000}}));
  const CrowdedPod pod(redis, 32);
  redis(fmt::format("DEBUG POPULATE 200 key {}", size));
  std::deque<Conn> clients = connect_many(pod, count);
  for (std::size_t i = 0; i < count; ++i)
    clients[i].send(Strings(depth, fmt::format("GET key:{}", i % 200)));
  for (; !clients.empty(); clients.pop_back()) {
    for (const std::string& reply : clients.back().read(depth)) REQUIRE(reply.size() > size);
  }
  check_nobody_suffered(pod);
}

TEST_CASE_METHOD(Crowd, "clients share one large reply even when others hold the room for it",
                 "[simulated]") {
  const CrowdedPod pod(redis, 32);
  const std::string value(1'000'000, 'v');
  redis.direct().call({"SET", "k", value});
  // These leave their replies in Nearside.
  std::deque<Conn> holders = connect_many(pod, 10);
  for (std::size_t i = 0; i < holders.size(); ++i) {
    holders[i].send({fmt::format("GETRANGE k {} -1", i)});
    REQUIRE(eventually([&] { return holders[i].has_input(); }));
  }

  std::deque<Conn> readers = connect_many(pod, 20);
  const long long before = redis.calls("get");
  redis.process().freeze();
  for (Conn& each : readers) each.send({"GET k"});
  CHECK(eventually([&] { return pod.stat("shared_fetches") == 19; }));
  redis.process().thaw();
  for (Conn& each : readers) REQUIRE((each.read() == bulk(value)));
  CHECK(redis.calls("get") == before + 1);
}

TEST_CASE_METHOD(Crowd, "clients that speak TLS stay inside the limit") {
  const Certificates files;
  Nearside nearside(redis.url(), [&] {
    Strings settings = files.settings("tls", "", true);
    settings.insert(settings.end(), {"limits.memory=48MiB", "upstream.timeout=1m"});
    return settings;
  }());
  nearside.speaks_tls = true;
  benchmark(nearside, "--tls --insecure -c 500 -n 1000 -d 100000 -t set,get");
  nearside.check_peak_memory(48);
}

}  // namespace nearside::test
