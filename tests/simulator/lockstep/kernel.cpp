#include "simulator/lockstep/kernel.hpp"

#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <utility>

namespace nearside::sim::lockstep {
namespace {

constexpr std::int64_t usual_pace = 250;
constexpr std::int64_t longest_turn = 1'000'000;

ssize_t fail_with(int error) {
  errno = error;
  return -1;
}

long write_to_simulator(const char* bytes, std::size_t size) {
  return syscall(SYS_write, descriptor, bytes, size);
}

long read_from_simulator(char* bytes, std::size_t size) {
  return syscall(SYS_read, descriptor, bytes, size);
}

}  // namespace

std::uint32_t Socket::state() const {
  std::uint32_t events = 0;
  if (taken < input.size() || has_hung_up || !callers.empty()) events |= EPOLLIN;
  if (room > 0) events |= EPOLLOUT;
  if (error != 0) events |= EPOLLOUT | EPOLLERR | EPOLLHUP;
  return events;
}

// The server needs a number that no file has, and that fcntl() accepts.
int Kernel::give_descriptor(Socket& socket) {
  const int fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
  if (fd >= 0) by_fd_.at(static_cast<std::size_t>(fd)) = &socket;
  return fd;
}

int Kernel::open() {
  last_id_ += 2;
  sockets_[last_id_].id = last_id_;
  return give_descriptor(sockets_[last_id_]);
}

int Kernel::accept(Socket& listener) {
  if (listener.callers.empty()) return static_cast<int>(fail_with(EAGAIN));
  Socket& socket = sockets_.at(listener.callers.front());
  listener.callers.pop_front();
  return give_descriptor(socket);
}

void Kernel::close(int fd) {
  const Socket& socket = *std::exchange(by_fd_[static_cast<std::size_t>(fd)], nullptr);
  tell({Note::close, socket.id, socket.is_listening ? socket.port : 0});
  sockets_.erase(std::int32_t{socket.id});
}

ssize_t Kernel::read(Socket& socket, char* into, std::size_t most) {
  const std::size_t count = socket.input.copy(into, most, socket.taken);
  if (count == 0 && socket.error != 0) return fail_with(socket.error);
  if (count == 0 && !socket.has_hung_up) return fail_with(EAGAIN);
  socket.taken += count;
  if (socket.taken == socket.input.size()) socket.input.erase(0, std::exchange(socket.taken, 0));
  return static_cast<ssize_t>(count);
}

ssize_t Kernel::write(Socket& socket, std::string_view bytes) {
  if (socket.error != 0) return fail_with(socket.error);
  if (socket.room == 0) return fail_with(EAGAIN);
  bytes = bytes.substr(0, static_cast<std::size_t>(socket.room));
  socket.room -= std::ssize(bytes);
  turn_.add_data(socket.id, bytes);
  return std::ssize(bytes);
}

int Kernel::collect(epoll_event* events, int most) const {
  int count = 0;
  for (const auto& [id, socket] : sockets_) {
    if (socket.interest.events == 0 || count == most) continue;
    const std::uint32_t ready = socket.state() & (socket.interest.events | EPOLLERR | EPOLLHUP);
    if (ready != 0) events[count++] = {ready, socket.interest.data};
  }
  return count;
}

// Work takes time, so a script that waits for the clock ends, and the world goes on meanwhile.
std::int64_t Kernel::read_clock() {
  now_ += std::max(pace_, usual_pace);
  if (now_ - told_ > longest_turn) sleep_until(now_);
  return now_;
}

void Kernel::sleep_until(std::int64_t deadline) {
  do {
    take_turns({Note::sleep, 0, deadline});
  } while (now_ < deadline);
}

void Kernel::say_goodbye() {
  turn_.add({Note::sleep, 0, now_});
  turn_.send(now_, write_to_simulator);
}

void Kernel::take_turns(const Note& wait) {
  const int saved = errno;
  turn_.add(wait);
  const auto take_note = [this](const Note& note, std::string_view data) { take(note, data); };
  if (!turn_.send(now_, write_to_simulator) || !turn_.receive(read_from_simulator, take_note))
    _exit(1);
  errno = saved;
}

void Kernel::take(const Note& note, std::string_view data) {
  if (note.kind == Note::time) {
    told_ = now_ = std::max(now_, note.number);
    return;
  }
  if (note.kind == Note::pace) {
    pace_ = note.number;
    return;
  }
  Socket& socket = sockets_[note.socket];
  switch (note.kind) {
    case Note::accepted:
      socket.id = note.socket;
      socket.port = static_cast<std::uint16_t>(note.number >> 16);
      socket.peer_port = static_cast<std::uint16_t>(note.number);
      for (auto& [id, listener] : sockets_) {
        if (listener.is_listening && listener.port == socket.port)
          listener.callers.push_back(socket.id);
      }
      break;
    case Note::connected: socket.port = static_cast<std::uint16_t>(note.number); break;
    case Note::data: socket.input += data; break;
    case Note::room: socket.room += note.number; break;
    default: socket.has_hung_up = true; socket.error = static_cast<int>(note.number);
  }
}

}  // namespace nearside::sim::lockstep
