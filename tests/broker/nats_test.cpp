#include "support/certificates.hpp"
#include "support/regions.hpp"

namespace nearside::test {
namespace {

class Nats {
 public:
  explicit Nats(Strings options = {"--jetstream"}) : options_(std::move(options)) { start(); }

  std::string host() const { return fmt::format("localhost:{}", port_); }

  BrokerControls controls() {
    return {"nats://" + host(), [this](const std::string& text) { publish(text); },
            [this] { process_.reset(); }, [this] { start(); }};
  }

  void delete_stream() const {
    Conn conn(loopback(port_));
    conn.write(
        "CONNECT {}\r\nSUB done 1\r\nPUB $JS.API.STREAM.DELETE.nearside-invalidations done "
        "0\r\n\r\n");
    REQUIRE(eventually([&] { return count_of(conn.peek(), R"("success":true)") > 0; }));
  }

 private:
  void start() {
    Strings command{"/usr/sbin/nats-server", "--addr",      "127.0.0.1",      "--port",
                    std::to_string(port_),   "--store_dir", directory_.path()};
    command.insert(command.end(), options_.begin(), options_.end());
    REQUIRE(eventually([&] {
      if (!process_ || process_->has_exited()) process_.emplace(command);
      return count_of(process_->output(), "Server is ready") > 0;
    }));
    const std::string log = process_->output();
    const std::string marker = "client connections on 127.0.0.1:";
    port_ = std::stoi(log.substr(log.find(marker) + marker.size()));
  }

  // As a program that knows nothing of JetStream would.
  void publish(const std::string& text) const {
    Conn conn(loopback(port_));
    conn.write(fmt::format("CONNECT {{}}\r\nPUB nearside-invalidations {}\r\n{}\r\nBYE\r\n",
                           text.size(), text));
    conn.read_to_end();
  }

  Strings options_;
  TempDir directory_;
  int port_ = -1;  // any
  std::optional<Process> process_;
};

}  // namespace

TEST_CASE("NATS carries invalidations between regions") {
  Nats nats;
  Nats stopped;
  stopped.controls().stop();
  BrokerControls controls = nats.controls();
  controls.url = "nats://" + stopped.host() + ',' + nats.host();
  check_carries_invalidations(controls, Appliers::one_sidecar);
}

TEST_CASE("while NATS is down, callers are told") {
  check_outage(Nats().controls());
}

TEST_CASE("a region catches up from NATS") {
  check_catches_up(Nats().controls());
}

// The same happens for a moment while another session is creating the stream.
TEST_CASE("a message that finds no stream in NATS is sent again") {
  Nats nats;
  const Region region("eu", nats.controls().url, {});
  Conn client = region.sidecars.front().connect();
  REQUIRE(client("CACHE.INVALIDATE KEY k") == integer(0));
  nats.delete_stream();
  CHECK(client("CACHE.INVALIDATE KEY k") == integer(0));
}

TEST_CASE("NATS takes a login and TLS") {
  const Certificates files;
  const Nats nats({"--jetstream", "--user", "relay", "--pass", "s3cret", "--tlsverify", "--tlscert",
                   files.path("leaf.crt"), "--tlskey", files.path("leaf.key"), "--tlscacert",
                   files.path("ca.crt")});
  const std::string url = "nats+tls://relay:s3cret@" + nats.host();
  const Strings settings = files.settings("regions.tls", "ca", true);
  CHECK(try_broker(url, settings) == integer(0));
  CHECK_THAT(try_broker("nats+tls://relay:s3cret!@" + nats.host(), settings),
             Contains("Authorization Violation"));
  CHECK_THAT(try_broker(url, files.settings("regions.tls", "other", true)), Contains("SSL"));
  CHECK_THAT(try_broker("nats+tls://relay:s3cret@127.0.0.1" + nats.host().substr(9), settings),
             Contains("mismatch"));

  const Nats with_token({"--jetstream", "--auth", "s3cret"});
  CHECK(try_broker("nats://s3cret@" + with_token.host()) == integer(0));
}

TEST_CASE("NATS without JetStream is named as the cause") {
  CHECK_THAT(try_broker("nats://" + Nats(Strings()).host()), Contains("JetStream is not enabled"));
}

}  // namespace nearside::test
