// Listening sockets that outlive the process, as systemd passes them.

#include <atomic>
#include <csignal>
#include <thread>

#include "support/servers.hpp"

namespace nearside::test {
namespace {

// As a supervisor does: the sockets become descriptors 3 and on, and the variables say so.
std::unique_ptr<Process> start_with(const std::vector<int>& sockets, const Strings& flags,
                                    const std::string& names = "") {
  Strings command{"sh", "-c", "LISTEN_PID=$$ exec \"$@\"", "sh", NEARSIDE_BINARY};
  command.insert(command.end(), flags.begin(), flags.end());
  return std::make_unique<Process>(
      command, Strings{fmt::format("LISTEN_FDS={}", sockets.size()), "LISTEN_FDNAMES=" + names},
      sockets);
}

}  // namespace

TEST_CASE("with a given socket, a restart refuses no connection and fails no short one") {
  Redis redis;
  const net::Descriptor socket = listen_on_loopback();
  const config::Address address = net::local_address(socket.get());
  const Strings flags{"--upstream", redis.url(), "--admin", "off", "--set", "shutdown.grace=0s"};
  auto nearside = start_with({socket.get()}, flags);
  CHECK(listening_address(*nearside) == address);
  CHECK_THAT(nearside->output(), !Contains(":6380"));

  std::atomic<int> served = 0;
  std::atomic<int> failed = 0;
  std::atomic<int> too_slow = 0;  // on a busy machine, a connection may not be a short one
  std::jthread caller([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      const Time began = read_clock();
      net::Descriptor connected = dial(address);
      if (!connected) ++failed;
      if (connected && Conn(std::move(connected))("INCR n").starts_with(':')) {
        ++served;
      } else {
        ++(read_clock() - began < 500ms ? failed : too_slow);
      }
    }
  });
  for (int restarts = 0; restarts < 3; ++restarts) {
    const int goal = served + 20;
    REQUIRE(eventually([&] { return served > goal; }));
    nearside->signal(SIGTERM);
    CHECK(nearside->wait() == 0);
    nearside = start_with({socket.get()}, flags);
  }
  caller = {};
  CHECK(failed == 0);
  CHECK(std::stoi(redis.direct().text("GET n")) - served <= too_slow);
  CHECK(Conn(address)("CACHE.CONFIG RELOAD") == ok);
}

TEST_CASE("given sockets stand in for the settings' addresses, and must be listening") {
  Redis redis;
  const net::Descriptor clients = listen_on_loopback();
  const net::Descriptor admin = listen_on_loopback();
  const config::Address address = net::local_address(clients.get());
  const auto nearside =
      start_with({clients.get(), admin.get()},
                 {"--upstream", redis.url(), "--listen", address.to_string()}, "any:admin");
  CHECK(Conn(address)("PING") == pong);
  CHECK(fetch(net::local_address(admin.get()), "GET /healthz HTTP/1.0\r\n\r\n").status == 200);

  const net::Descriptor datagrams = bind_to_loopback(SOCK_DGRAM);
  const auto refused = start_with({datagrams.get()}, {"--upstream", redis.url()});
  CHECK(refused->wait() == 1);
  CHECK_THAT(refused->output(), Contains("descriptor 3 is not a listening stream socket"));
}

}  // namespace nearside::test
