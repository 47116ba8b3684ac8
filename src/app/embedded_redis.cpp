#include "nearside/app/embedded_redis.hpp"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <fstream>
#include <thread>
#include <vector>

#include <fmt/format.h>

#include "nearside/base/clock.hpp"
#include "nearside/base/text.hpp"
#include "nearside/net/system_sockets.hpp"

namespace nearside::app {
namespace {

using namespace std::chrono_literals;

constexpr int could_not_run = 127;

std::string last_line_of(const std::filesystem::path& path) {
  std::ifstream file(path);
  std::string last;
  for (std::string line; std::getline(file, line);) {
    if (!line.empty()) last = line;
  }
  return printable(last);
}

}  // namespace

EmbeddedRedis::EmbeddedRedis() {
  std::string name = std::filesystem::temp_directory_path() / "nearside-XXXXXX";
  if (mkdtemp(name.data()) == nullptr) {
    throw std::runtime_error(fmt::format("cannot create {} for the embedded Redis: {}",
                                         printable(name), net::describe_errno(errno)));
  }
  directory_ = name;
  try {
    spawn();
    wait_until_ready();
  } catch (...) {
    stop();
    throw;
  }
}

config::Address EmbeddedRedis::address() const {
  return config::unix_address((directory_ / "redis.sock").string());
}

void EmbeddedRedis::spawn() {
  std::vector<std::string> words{"redis-server", "--port", "0",        "--unixsocket",
                                 address().path, "--dir",  directory_, "--logfile",
                                 "redis.log",    "--save", ""};
  std::vector<char*> argv;
  argv.reserve(words.size() + 1);
  for (std::string& word : words) argv.push_back(word.data());
  argv.push_back(nullptr);

  const pid_t parent = getpid();
  child_ = fork();
  if (child_ < 0)
    throw std::runtime_error("cannot start redis-server: " + net::describe_errno(errno));
  if (child_ > 0) return;
  setpgid(0, 0);  // Ctrl-C is for Nearside, which then stops its child
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (getppid() == parent) execvp(argv[0], argv.data());
  _exit(could_not_run);
}

void EmbeddedRedis::wait_until_ready() {
  for (const Time deadline = read_clock() + 20s; read_clock() < deadline;) {
    if (const auto exit = poll_exit()) throw std::runtime_error(*exit);
    if (net::knock(address().path) == net::Knock::accepted) return;
    std::this_thread::sleep_for(5ms);
  }
  throw std::runtime_error("the embedded redis-server did not start in 20s");
}

std::optional<std::string> EmbeddedRedis::poll_exit() {
  int status = 0;
  if (child_ < 0 || waitpid(child_, &status, WNOHANG) != child_) return std::nullopt;
  child_ = -1;
  if (WIFSIGNALED(status)) {
    return fmt::format("the embedded redis-server was ended by signal {}", WTERMSIG(status));
  }
  if (WEXITSTATUS(status) == could_not_run) {
    return "cannot run redis-server for the embedded upstream; install it, or give --upstream";
  }
  return "the embedded redis-server has exited: " + last_line_of(directory_ / "redis.log");
}

void EmbeddedRedis::stop() noexcept {
  if (child_ > 0) {
    kill(child_, SIGKILL);
    waitpid(child_, nullptr, 0);
  }
  std::error_code ignored;
  std::filesystem::remove_all(directory_, ignored);
}

}  // namespace nearside::app
