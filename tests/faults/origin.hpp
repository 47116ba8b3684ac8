// An HTTP server for a loader. The value of each key is the key's own name.
#pragma once

#include <sys/socket.h>

#include <thread>

#include <fmt/format.h>

#include "nearside/net/socket.hpp"
#include "support/conn.hpp"

namespace nearside::test {

class Origin {
 public:
  Origin() = default;
  Origin(const Origin&) = delete;
  Origin& operator=(const Origin&) = delete;
  ~Origin() { shutdown(listener_.get(), SHUT_RDWR); }

  std::string url() const {
    return fmt::format("http://{}/{{key}}", net::local_address(listener_.get()).to_string());
  }

 private:
  void serve() const {
    while (net::Descriptor socket{accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)}) {
      Conn call(std::move(socket));
      const std::string request = call.peek();
      if (!request.starts_with("GET /")) continue;  // its sidecar was killed
      const std::string key = request.substr(5, request.find(' ', 5) - 5);
      call.write(fmt::format("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{}", key.size(), key));
    }
  }

  net::Descriptor listener_ = listen_on_loopback();
  std::jthread server_{[this] { serve(); }};
};

}  // namespace nearside::test
