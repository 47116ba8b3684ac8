#include "support/servers.hpp"

#include <csignal>

#include "nearside/app/flags.hpp"
#include "nearside/resp/reader.hpp"
#include "simulator/server.hpp"
#include "simulator/sidecar.hpp"

namespace nearside::test {
namespace {

std::unique_ptr<Program> start_redis(const Strings& command) {
  if (!is_simulated()) return std::make_unique<Process>(command);
  return std::make_unique<sim::Server>(fmt::format("redis {}", free_port()), command);
}

std::unique_ptr<Program> start_nearside(const std::string& url, const Strings& settings,
                                        Strings command) {
  command.insert(command.end(), {NEARSIDE_BINARY, "--upstream", url, "--set", "listen=127.0.0.1:0",
                                 "--set", "admin=127.0.0.1:0"});
  for (const std::string& setting : settings) command.insert(command.end(), {"--set", setting});
  if (!is_simulated()) return std::make_unique<Process>(command);

  std::vector<const char*> argv;
  for (const std::string& word : command) argv.push_back(word.c_str());
  const auto flags = app::parse_flags(static_cast<int>(argv.size()), argv.data());
  static net::SystemDisk disk;  // so that tests can look at its files
  return std::make_unique<sim::Sidecar>(fmt::format("sidecar {}", free_port()),
                                        std::get<app::Flags>(flags).sources, disk);
}

}  // namespace

void shake_network() {
  sim::world().network().weather.jitter = 200us;
}

int free_port() {
  if (is_simulated()) return sim::world().network().free_port();
  return net::local_address(listen_on_loopback().get()).port;
}

std::string output_of(const Strings& command, const Strings& environment) {
  Process process(command, environment);
  int exit_code = -1;
  for (int i = 0; i < 6 && exit_code < 0; ++i) exit_code = process.wait();  // packing can be slow
  INFO(process.output());
  REQUIRE(exit_code == 0);
  return process.output();
}

Redis::Redis(const Sentinel& sentinel) : sentinel_file_(sentinel.settings_file) {
  start_on_free_port([](int) { return Strings(); });
}

Redis::Redis(const Options& options) {
  start_on_free_port(options);
}

void Redis::start_on_free_port(const Options& options) {
  // Another test may take the port between our look and Redis's bind.
  for (int attempt = 0; attempt < 5; ++attempt) {
    port_ = free_port();
    options_ = options(port_);
    if (try_start()) return;
  }
  throw std::runtime_error("redis-server did not start: " + process_->output());
}

void Redis::start() {
  REQUIRE(eventually([this] { return try_start(); }));
}

bool Redis::try_start() {
  direct_.reset();
  process_.reset();
  Strings command{"redis-server",
                  "--port",
                  std::to_string(port_),
                  "--bind",
                  "127.0.0.1",
                  "--save",
                  "",
                  "--dir",
                  directory_.path(),
                  "--enable-debug-command",
                  "yes"};
  if (!sentinel_file_.empty()) command.insert(command.begin() + 1, {sentinel_file_, "--sentinel"});
  command.insert(command.end(), options_.begin(), options_.end());
  process_ = start_redis(command);
  const auto ready = [this] {
    return count_of(process_->output(),
                    sentinel_file_.empty() ? "eady to accept connections" : "+monitor master") > 0;
  };
  eventually([&] { return ready() || process_->has_exited(); });
  return ready();
}

std::string Redis::url(const std::string& login) const {
  return "redis://" + login + loopback(port_).to_string();
}

void Redis::slow_down() const {
  dynamic_cast<sim::Server&>(*process_).set_pace(500us);
}

Conn& Redis::direct() {
  if (!direct_) direct_ = connect();
  return *direct_;
}

long long Redis::calls(const std::string& command) {
  return field(direct().text("INFO commandstats"), "cmdstat_" + command + ":calls");
}

config::Address listening_address(Program& process, const std::string& marker) {
  eventually([&] { return count_of(process.output(), marker) > 0 || process.has_exited(); });
  const std::string text = process.output();
  const std::size_t at = text.find(marker);
  if (at == std::string::npos) throw std::runtime_error("nearside did not start: " + text);
  const std::size_t start = at + marker.size();
  return config::parse_listen_address(
      text.substr(start, text.find_first_of("\n\"", start) - start));
}

Nearside::Nearside(const std::string& url, const Strings& settings, const Strings& wrapper)
    : process_(start_nearside(url, settings, wrapper)), address_(listening_address(*process_)) {}

// The sanitizers keep freed memory and shadow the rest.
void Nearside::check_peak_memory(std::size_t mebibytes) const {
  if (!is_sanitized) CHECK(process_->peak_memory() < mebibytes << 20);
}

void Nearside::kill() {
  REQUIRE_FALSE(process_->has_exited());
  process_->signal(SIGKILL);
  process_->wait();
  was_killed_ = true;
}

Nearside::~Nearside() {
  if (was_killed_) return;
  try {
    if (std::uncaught_exceptions() > 0) {
      WARN("Nearside's log:\n" << log());
    } else if (!process_->has_exited() && !speaks_tls) {
      CHECK(eventually([this] { return stat("keys_in_flight") == 0 && stat("pool_lent") == 0; }));
    }
    process_->signal(SIGINT);
    const int exit_code = process_->wait();
    INFO(log());
    CHECK(exit_code == 0);
  } catch (const std::exception& error) {
    FAIL_CHECK(error.what() << '\n' << log());
  }
}

long long Nearside::stat(const std::string& name) const {
  Conn conn = connect();
  if (!login.empty()) conn(login);
  const std::string stats = conn.text("CACHE.STATS");
  if (count_of(stats, name + ':') == 0) throw std::runtime_error("no " + name + " in " + stats);
  return field(stats, name);
}

Page Nearside::get(const std::string& target, const std::string& headers) const {
  return fetch(admin(), "GET " + target + " HTTP/1.1\r\n" + headers + "\r\n\r\n");
}

Page fetch(const config::Address& address, const std::string& request) {
  Conn conn(address);
  conn.write(request);
  const std::string response = conn.read_to_end();
  const std::size_t body = response.find("\r\n\r\n");
  if (body == std::string::npos) return {};
  return {std::stoi(response.substr(9, 3)), response.substr(body + 4)};
}

std::string warm(Conn& client, const std::string& line) {
  std::string reply;
  const auto is_hit = [&] {
    const long long before = field(client.text("CACHE.STATS"), "misses");
    reply = client(line);
    return field(client.text("CACHE.STATS"), "misses") == before;
  };
  INFO(line);
  REQUIRE(eventually(is_hit));
  return reply;
}

std::string rule(const std::string& body) {
  return "rules=[{prefix: '', " + body + "}]";
}

}  // namespace nearside::test
