#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstdlib>

#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/net/system_sockets.hpp"

namespace nearside::net {
namespace {

constexpr int first_descriptor = 3;

// A child must not take the sockets for its own.
std::string take_variable(const char* name) {
  const char* value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): no thread has started
  std::string text = value != nullptr ? value : "";
  unsetenv(name);  // NOLINT(concurrency-mt-unsafe)
  return text;
}

int option_of(int descriptor, int name) {
  int value = 0;
  socklen_t size = sizeof(value);
  return getsockopt(descriptor, SOL_SOCKET, name, &value, &size) == 0 ? value : 0;
}

std::vector<GivenSocket> read_given_sockets() {
  const auto pid = parse_integer(take_variable("LISTEN_PID"));
  const auto count = parse_integer(take_variable("LISTEN_FDS")).value_or(0);
  const std::vector<std::string> names = absl::StrSplit(take_variable("LISTEN_FDNAMES"), ':');
  std::vector<GivenSocket> sockets;
  for (int descriptor = first_descriptor; pid == getpid() && std::ssize(sockets) < count;
       ++descriptor) {
    if (option_of(descriptor, SO_ACCEPTCONN) == 0 || option_of(descriptor, SO_TYPE) != SOCK_STREAM)
      throw std::runtime_error(
          fmt::format("LISTEN_FDS: descriptor {} is not a listening stream socket; use "
                      "ListenStream= and Accept=no",
                      descriptor));
    fcntl(descriptor, F_SETFD, FD_CLOEXEC);
    sockets.push_back({descriptor, local_address(descriptor),
                       sockets.size() < names.size() ? names[sockets.size()] : ""});
  }
  return sockets;
}

}  // namespace

const std::vector<GivenSocket>& given_sockets() {
  static const std::vector<GivenSocket> sockets = read_given_sockets();
  return sockets;
}

}  // namespace nearside::net
