// Preloaded into a real Redis or Valkey, these functions take the place of the C library's. The
// server then has the simulator's network, clock and chance, and runs only when it is its turn.
#include <arpa/inet.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <span>
#include <utility>

#include "simulator/lockstep/kernel.hpp"

// Declares a function under the C library's name, and begins its definition.
#define REPLACE(result, name, parameters)                                            \
  extern "C" [[gnu::visibility("default")]] result new_##name parameters asm(#name); \
  result new_##name parameters

namespace nearside::sim::lockstep {
namespace {

constexpr std::int64_t second = 1'000'000'000;

Kernel* kernel = nullptr;
std::int64_t unix_time_at_0 = 0;
std::uint64_t seed = 0;
// Only the server's main thread takes turns. Its other threads, and its children, see the time.
[[gnu::tls_model("initial-exec")]] thread_local bool takes_turns = false;

[[gnu::constructor]] void start() {
  const auto number = [](const char* name) { return std::strtoll(std::getenv(name), nullptr, 10); };
  if (std::getenv("LOCKSTEP_TIME") == nullptr) return;
  kernel = new Kernel(number("LOCKSTEP_TIME"));
  unix_time_at_0 = number("LOCKSTEP_UNIX_TIME");
  seed = static_cast<std::uint64_t>(number("LOCKSTEP_SEED"));
  takes_turns = true;
}

[[gnu::destructor]] void end() {
  if (takes_turns) kernel->say_goodbye();
}

Socket* socket_at(int fd) {
  return takes_turns ? kernel->find(fd) : nullptr;
}

template <typename... Arguments>
int call(long number, Arguments... arguments) {
  return static_cast<int>(syscall(number, arguments...));
}

std::int64_t read_time(bool takes_time) {
  if (kernel == nullptr) return 0;
  return takes_turns && takes_time ? kernel->read_clock() : kernel->now();
}

std::int64_t deadline_after(int milliseconds) {
  return milliseconds < 0 ? Kernel::never : kernel->now() + milliseconds * (second / 1000);
}

int sleep_for(std::int64_t nanoseconds) {
  if (takes_turns) kernel->sleep_until(kernel->now() + nanoseconds);
  return 0;
}

std::uint16_t port_of(const sockaddr* address) {
  return ntohs(reinterpret_cast<const sockaddr_in*>(address)->sin_port);
}

int give_address(std::uint16_t port, sockaddr* into, socklen_t* size) {
  const sockaddr_in address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
  if (into != nullptr) std::memcpy(into, &address, *size = sizeof(address));
  return 0;
}

// What these files say differs from run to run.
bool is_hidden(std::string_view path) {
  errno = ENOENT;
  return kernel != nullptr && (path.starts_with("/proc/") || path.starts_with("/sys/"));
}

FILE* open_stream(const char* path, const char* mode) {
  if (is_hidden(path)) return nullptr;
  if (std::string_view(path) == "/dev/urandom") {
    auto* bytes = new std::array<std::uint64_t, 64>();
    std::ranges::generate(*bytes, std::mt19937_64(seed++));
    return fmemopen(bytes, sizeof(*bytes), "r");
  }
  return reinterpret_cast<decltype(&fopen)>(dlsym(RTLD_NEXT, "fopen64"))(path, mode);
}

}  // namespace

// Time and chance

// The allocator reads a coarse clock at moments that differ from run to run.
REPLACE(int, clock_gettime, (clockid_t clock, timespec* time)) {
  const bool is_unix = clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE;
  const std::int64_t now = read_time(clock == CLOCK_MONOTONIC) + (is_unix ? unix_time_at_0 : 0);
  *time = {now / second, now % second};
  return 0;
}

REPLACE(int, gettimeofday, (timeval * time, struct timezone* zone)) {
  const std::int64_t now = unix_time_at_0 + read_time(true);
  *time = {now / second, now % second / 1000};
  if (zone != nullptr) *zone = {};
  return 0;
}

REPLACE(time_t, time, (time_t* into)) {
  const time_t now = (unix_time_at_0 + read_time(false)) / second;
  return into != nullptr ? *into = now : now;
}

REPLACE(int, nanosleep, (const timespec* time, timespec* /*left*/)) {
  return sleep_for(time->tv_sec * second + time->tv_nsec);
}

REPLACE(int, usleep, (unsigned microseconds)) {
  return sleep_for(std::int64_t{microseconds} * 1000);
}

REPLACE(pid_t, getpid, ()) {
  return 1'000'000 + static_cast<pid_t>(seed % 1'000'000);
}

REPLACE(int, getrusage, (int /*who*/, rusage* usage)) {
  *usage = {};
  return 0;
}

// Files and children

REPLACE(FILE*, fopen, (const char* path, const char* mode)) {
  return open_stream(path, mode);
}

REPLACE(FILE*, fopen64, (const char* path, const char* mode)) {
  return open_stream(path, mode);
}

REPLACE(int, open64, (const char* path, int flags, mode_t mode)) {
  return is_hidden(path) ? -1 : call(SYS_openat, AT_FDCWD, path, flags, mode);
}

REPLACE(int, open, (const char* path, int flags, mode_t mode)) {
  return new_open64(path, flags, mode);
}

REPLACE(int, fsync, (int /*fd*/)) {
  return 0;
}

REPLACE(int, fdatasync, (int /*fd*/)) {
  return 0;
}

// A child does all its work in no time.
REPLACE(pid_t, fork, ()) {
  const bool took_turns = std::exchange(takes_turns, false);
  const pid_t child = reinterpret_cast<decltype(&fork)>(dlsym(RTLD_NEXT, "fork"))();
  if (child == 0) return 0;
  takes_turns = took_turns;
  siginfo_t ignored{};
  if (child > 0) waitid(P_PID, static_cast<id_t>(child), &ignored, WEXITED | WNOWAIT);
  return child;
}

// Sockets. All are at 127.0.0.1, and only a read can block.

REPLACE(int, socket, (int family, int type, int protocol)) {
  if (takes_turns && family == AF_INET) return kernel->open();
  errno = EAFNOSUPPORT;
  return takes_turns ? -1 : call(SYS_socket, family, type, protocol);
}

REPLACE(int, bind, (int fd, const sockaddr* address, socklen_t /*size*/)) {
  socket_at(fd)->port = port_of(address);
  return 0;
}

REPLACE(int, listen, (int fd, int /*backlog*/)) {
  Socket& socket = *socket_at(fd);
  socket.is_listening = true;
  kernel->tell({Note::listen, socket.id, socket.port});
  return 0;
}

REPLACE(int, accept, (int fd, sockaddr* address, socklen_t* size)) {
  const int accepted = kernel->accept(*socket_at(fd));
  if (accepted >= 0) give_address(socket_at(accepted)->peer_port, address, size);
  return accepted;
}

REPLACE(int, accept4, (int fd, sockaddr* address, socklen_t* size, int /*flags*/)) {
  return new_accept(fd, address, size);
}

// hiredis asks whether it is connected by connecting again.
REPLACE(int, connect, (int fd, const sockaddr* address, socklen_t /*size*/)) {
  Socket& socket = *socket_at(fd);
  if (socket.peer_port != 0) {
    errno = socket.error != 0 ? socket.error : socket.port != 0 ? EISCONN : EALREADY;
    return -1;
  }
  socket.peer_port = port_of(address);
  kernel->tell({Note::connect, socket.id, socket.peer_port});
  errno = EINPROGRESS;
  return -1;
}

REPLACE(int, getsockname, (int fd, sockaddr* address, socklen_t* size)) {
  const Socket* socket = socket_at(fd);
  return socket != nullptr ? give_address(socket->port, address, size)
                           : call(SYS_getsockname, fd, address, size);
}

REPLACE(int, getpeername, (int fd, sockaddr* address, socklen_t* size)) {
  const Socket* socket = socket_at(fd);
  return socket != nullptr ? give_address(socket->peer_port, address, size)
                           : call(SYS_getpeername, fd, address, size);
}

REPLACE(int, setsockopt, (int /*fd*/, int, int, const void*, socklen_t)) {
  return 0;
}

REPLACE(int, getsockopt, (int fd, int /*level*/, int name, void* value, socklen_t* size)) {
  std::memset(value, 0, *size);
  if (name == SO_ERROR) *static_cast<int*>(value) = socket_at(fd)->error;
  return 0;
}

REPLACE(ssize_t, read, (int fd, void* into, std::size_t most)) {
  Socket* socket = socket_at(fd);
  if (socket == nullptr) return syscall(SYS_read, fd, into, most);
  while ((socket->state() & EPOLLIN) == 0 && (fcntl(fd, F_GETFL) & O_NONBLOCK) == 0)
    kernel->await_input(Kernel::never);
  return Kernel::read(*socket, static_cast<char*>(into), most);
}

REPLACE(ssize_t, __read_chk, (int fd, void* into, std::size_t most, std::size_t /*room*/)) {
  return new_read(fd, into, most);
}

REPLACE(ssize_t, recv, (int fd, void* into, std::size_t most, int /*flags*/)) {
  return new_read(fd, into, most);
}

REPLACE(ssize_t, write, (int fd, const void* bytes, std::size_t size)) {
  Socket* socket = socket_at(fd);
  return socket != nullptr ? kernel->write(*socket, {static_cast<const char*>(bytes), size})
                           : syscall(SYS_write, fd, bytes, size);
}

REPLACE(ssize_t, send, (int fd, const void* bytes, std::size_t size, int /*flags*/)) {
  return new_write(fd, bytes, size);
}

REPLACE(ssize_t, writev, (int fd, const iovec* parts, int count)) {
  if (socket_at(fd) == nullptr) return syscall(SYS_writev, fd, parts, count);
  std::string bytes;
  for (const iovec& part : std::span(parts, static_cast<std::size_t>(count)))
    bytes.append(static_cast<const char*>(part.iov_base), part.iov_len);
  return new_write(fd, bytes.data(), bytes.size());
}

REPLACE(int, shutdown, (int fd, int /*how*/)) {
  if (const Socket* socket = socket_at(fd)) kernel->tell({Note::end_writing, socket->id});
  return 0;
}

REPLACE(int, close, (int fd)) {
  if (socket_at(fd) != nullptr) kernel->close(fd);
  return call(SYS_close, fd);
}

// Waiting

REPLACE(int, epoll_ctl, (int poller, int operation, int fd, epoll_event* event)) {
  Socket* socket = socket_at(fd);
  if (socket == nullptr) return call(SYS_epoll_ctl, poller, operation, fd, event);
  socket->interest = operation == EPOLL_CTL_DEL ? epoll_event{} : *event;
  return 0;
}

// The server's other threads wake it through real pipes. It looks at those when its time is up.
REPLACE(int, epoll_wait, (int poller, epoll_event* events, int most, int milliseconds)) {
  if (!takes_turns) return call(SYS_epoll_pwait, poller, events, most, milliseconds, nullptr, 0);
  const std::int64_t deadline = deadline_after(milliseconds);
  int count = kernel->collect(events, most);
  while (count == 0) {
    kernel->await_input(deadline);
    count = kernel->collect(events, most);
    if (count == 0 && kernel->now() >= deadline)
      return call(SYS_epoll_pwait, poller, events, most, 0, nullptr, 0);
  }
  return count;
}

// Redis waits for one socket at a time in this way, as in MIGRATE.
REPLACE(int, poll, (pollfd * wanted, nfds_t count, int milliseconds)) {
  const Socket* socket = count == 1 ? socket_at(wanted->fd) : nullptr;
  const timespec patience{milliseconds / 1000, milliseconds % 1000 * (second / 1000)};
  if (socket == nullptr)
    return call(SYS_ppoll, wanted, count, milliseconds < 0 ? nullptr : &patience, nullptr, 0);
  const auto is_ready = [&] {
    const int state = static_cast<int>(socket->state());
    wanted->revents = static_cast<short>(state & (wanted->events | POLLERR | POLLHUP));
    return wanted->revents != 0;
  };
  const std::int64_t deadline = deadline_after(milliseconds);
  while (!is_ready() && kernel->now() < deadline) kernel->await_input(deadline);
  return is_ready() ? 1 : 0;
}

}  // namespace nearside::sim::lockstep
