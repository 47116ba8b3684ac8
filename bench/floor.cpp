// The least that a server on epoll can cost: it sends one canned reply for each request, and looks
// nothing up. Usage: nearside_floor PORT VALUE_SIZE
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <cstdint>
#include <cstdio>
#include <span>
#include <string>

namespace {

constexpr std::size_t most_requests = 1024;  // in one read

void watch(int epoll, int socket) {
  epoll_event event{EPOLLIN, {.fd = socket}};
  epoll_ctl(epoll, EPOLL_CTL_ADD, socket, &event);
}

// No key may hold a star. The socket blocks, so a send takes all.
void answer(int socket, std::string_view replies) {
  std::array<char, 8 * most_requests> input;
  const ssize_t size = recv(socket, input.data(), input.size(), 0);
  if (size <= 0) {
    close(socket);
    return;
  }
  const std::string_view requests(input.data(), static_cast<std::size_t>(size));
  std::size_t count = 0;
  for (auto at = requests.find('*'); at != std::string_view::npos; at = requests.find('*', at + 1))
    ++count;
  replies = replies.substr(0, count * (replies.size() / most_requests));
  send(socket, replies.data(), replies.size(), MSG_NOSIGNAL);
}

}  // namespace

int main(int count, char** words) {
  if (count != 3) return 2;
  const std::string size = words[2];
  const std::string reply = "$" + size + "\r\n" + std::string(std::stoul(size), 'x') + "\r\n";
  std::string replies;
  for (std::size_t i = 0; i < most_requests; ++i) replies += reply;

  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  const int on = 1;
  setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
  const auto port = static_cast<std::uint16_t>(std::stoul(words[1]));
  const sockaddr_in address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
  if (bind(listener, reinterpret_cast<const sockaddr*>(&address), sizeof(address)) != 0 ||
      listen(listener, SOMAXCONN) != 0) {
    std::perror("cannot listen");
    return 1;
  }
  const int epoll = epoll_create1(0);
  watch(epoll, listener);
  for (std::array<epoll_event, 512> events;;) {
    const int ready = epoll_wait(epoll, events.data(), events.size(), -1);
    if (ready < 0) continue;
    for (const epoll_event& event : std::span(events).first(static_cast<std::size_t>(ready))) {
      if (event.data.fd == listener) {
        watch(epoll, accept(listener, nullptr, nullptr));
      } else {
        answer(event.data.fd, replies);
      }
    }
  }
}
