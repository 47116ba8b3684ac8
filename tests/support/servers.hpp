// Real servers on free loopback ports, or in the simulated world in a test that is tagged
// [simulated]. One that is missing or does not start fails the test.
#pragma once

#include <deque>
#include <memory>
#include <set>

#include <fmt/format.h>

#include "simulator/world.hpp"
#include "support/catch.hpp"
#include "support/conn.hpp"

namespace nearside::test {

using namespace std::chrono_literals;

inline bool is_simulated() {
  return sim::World::current() != nullptr;
}

// For a race: from now on, each new connection's bytes take a random time on their way.
void shake_network();

int free_port();

// Runs a program, which must succeed.
std::string output_of(const Strings& command, const Strings& environment = {});

class Redis {
 public:
  struct Sentinel {
    std::string settings_file;
  };
  // Gives the options for one try at starting, so that any further ports can be chosen anew.
  using Options = std::function<Strings(int port)>;

  explicit Redis(const Strings& options = {}) : Redis(Options([&](int) { return options; })) {}
  explicit Redis(const Sentinel& sentinel);
  explicit Redis(const Options& options);

  void stop() { process_.reset(); }
  void start();  // again, on the same port
  bool is_running() const { return process_ != nullptr; }
  void add_options(const Strings& more) {
    options_.insert(options_.end(), more.begin(), more.end());
  }

  int port() const { return port_; }
  std::string url(const std::string& login = "") const;
  Conn connect() const { return Conn(loopback(port_)); }
  Program& process() const { return *process_; }

  // In the simulated world, where a script's time passes only as it looks at the clock.
  void slow_down() const;

  // Straight to Redis, on a connection that is kept.
  Conn& direct();
  std::string operator()(const std::string& line) { return direct()(line); }
  long long calls(const std::string& command);
  long long info(const std::string& name) { return field(direct().text("INFO"), name); }

 private:
  void start_on_free_port(const Options& options);
  bool try_start();

  std::string sentinel_file_;
  Strings options_;
  TempDir directory_;
  int port_ = 0;
  std::unique_ptr<Program> process_;
  std::optional<Conn> direct_;
};

// Waits until a Nearside has logged it.
config::Address listening_address(Program& process, const std::string& marker = "listening on ");

struct Page {
  int status = 0;
  std::string body;
};

Page fetch(const config::Address& address, const std::string& request);

// When it ends, the test checks that nothing is left in flight and that it exits cleanly.
class Nearside {
 public:
  // `settings` are NAME=VALUE.
  explicit Nearside(const std::string& url, const Strings& settings = {},
                    const Strings& wrapper = {});
  Nearside(const Nearside&) = delete;
  Nearside& operator=(const Nearside&) = delete;
  ~Nearside();

  const config::Address& address() const { return address_; }
  Conn connect() const { return Conn(address_); }
  config::Address admin() const { return listening_address(*process_, "serving HTTP on "); }
  Page get(const std::string& target, const std::string& headers = "Host: localhost") const;
  Program& process() const { return *process_; }
  pid_t pid() const { return dynamic_cast<Process&>(*process_).pid(); }
  std::string log() const { return process_->output(); }

  void check_peak_memory(std::size_t mebibytes) const;
  void kill();  // then it need not exit cleanly

  bool speaks_tls = false;  // then stat() cannot be used
  std::string login;        // the command that stat() must send first, if any
  long long stat(const std::string& name) const;

 private:
  std::unique_ptr<Program> process_;
  config::Address address_;
  bool was_killed_ = false;
};

// The usual arrangement: one Redis, Nearside before it, and a client.
struct Stack {
  explicit Stack(const Strings& settings = {}, const Strings& redis_options = {})
      : redis(redis_options), nearside(redis.url(), settings), client(nearside.connect()) {}

  Redis redis;
  Nearside nearside;
  Conn client;
};

// Reads until the read is served without Redis, and gives the reply.
std::string warm(Conn& client, const std::string& line);

// A setting that gives every key this rule, such as "consistency: strict".
std::string rule(const std::string& body);

}  // namespace nearside::test
