// A small read-only HTTP server on the loop. A connection gets one request, of up to 16 KiB, and
// five seconds in all. With 64 open, the oldest is closed, so idle ones cannot shut a probe out.
#pragma once

#include <list>

#include "nearside/http/message.hpp"
#include "nearside/net/runtime.hpp"

namespace nearside::http {

struct Response {
  int status = 200;
  std::string body;
  std::string_view type = "text/plain; charset=utf-8";
};

class Server {
 public:
  // For GET and HEAD.
  using Handler = std::function<Response(const Message&, const config::Address& peer)>;

  Server(net::Loop& loop, const config::Address& address,
         Handler handler);  // throws if it cannot listen
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  ~Server();

  const config::Address& address() const { return listener_->address(); }

 private:
  class Exchange;
  void accept(net::Socket socket);

  net::Loop& loop_;
  Handler handler_;
  std::list<std::unique_ptr<Exchange>> exchanges_;
  net::Task reaper_;
  std::unique_ptr<net::Listener> listener_;
};

}  // namespace nearside::http
