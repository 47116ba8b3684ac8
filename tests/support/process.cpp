#include "support/process.hpp"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <chrono>
#include <csignal>
#include <filesystem>
#include <fstream>
#include <sstream>
#include <thread>

#include "simulator/world.hpp"

namespace nearside::test {

using namespace std::chrono_literals;

namespace {

bool in_real_time(const std::function<bool()>& condition) {
  const auto deadline = std::chrono::steady_clock::now() + 30s;
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(2ms);
  }
  return true;
}

}  // namespace

// In simulated time the looks grow sparser, since they are all that a long wait costs.
bool eventually(const std::function<bool()>& condition) {
  if (sim::World::current() == nullptr) return in_real_time(condition);
  const Time began = sim::now();
  while (!condition()) {
    if (sim::now() > began + 30s) return false;
    sim::sleep_for(1ms + (sim::now() - began) / 50);
  }
  return true;
}

std::size_t count_of(const std::string& text, const std::string& part) {
  std::size_t count = 0;
  for (auto at = text.find(part); at != std::string::npos; at = text.find(part, at + 1)) ++count;
  return count;
}

std::string read_file(const std::string& path) {
  std::ostringstream text;
  text << std::ifstream(path, std::ios::binary).rdbuf();
  return text.str();
}

TempDir::TempDir() : path_(std::filesystem::temp_directory_path() / "nearside-test-XXXXXX") {
  if (mkdtemp(path_.data()) == nullptr) throw std::runtime_error("cannot create " + path_);
}

TempDir::~TempDir() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
}

std::string TempDir::write(const std::string& name, const std::string& content) const {
  std::ofstream(path(name), std::ios::binary) << content;
  return path(name);
}

Process::Process(Strings command, const Strings& environment, std::vector<int> given) {
  Strings variables = environment;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    if (!std::string_view(*entry).starts_with("NEARSIDE_")) variables.emplace_back(*entry);
  }
  const auto pointers = [](Strings& strings) {
    std::vector<char*> list;
    for (std::string& text : strings) list.push_back(text.data());
    list.push_back(nullptr);
    return list;
  };
  const auto argv = pointers(command);
  const auto envp = pointers(variables);
  const std::string log = directory_.write("output", "");
  pid_ = fork();
  if (pid_ < 0) throw std::runtime_error("cannot fork");
  if (pid_ > 0) return;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  const int file = open(log.c_str(), O_WRONLY | O_APPEND | O_CLOEXEC);
  dup2(file, STDOUT_FILENO);
  dup2(file, STDERR_FILENO);
  int next = STDERR_FILENO + 1;
  for (int& descriptor : given) descriptor = fcntl(descriptor, F_DUPFD, 100);
  for (const int descriptor : given) dup2(descriptor, next++);
  closefrom(next);  // a library in this process may have sockets without CLOEXEC
  execvpe(argv[0], argv.data(), envp.data());
  _exit(127);
}

Process::~Process() {
  if (exit_code_) return;
  kill(pid_, SIGKILL);
  waitpid(pid_, nullptr, 0);
}

std::string Process::output() const {
  return read_file(directory_.path("output"));
}

bool Process::has_exited() {
  int status = 0;
  if (!exit_code_ && waitpid(pid_, &status, WNOHANG) == pid_) {
    exit_code_ = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
  }
  return exit_code_.has_value();
}

int Process::wait() {
  in_real_time([this] { return has_exited(); });
  return exit_code_.value_or(-1);
}

void Process::signal(int number) {
  if (exit_code_) return;
  kill(pid_, number);
  siginfo_t ignored{};
  if (number == SIGSTOP) waitid(P_PID, static_cast<id_t>(pid_), &ignored, WSTOPPED);
}

std::size_t Process::peak_memory() const {
  const std::string status = read_file("/proc/" + std::to_string(pid_) + "/status");
  return 1024 * std::stoul(status.substr(status.find("VmHWM:") + 6));
}

}  // namespace nearside::test
