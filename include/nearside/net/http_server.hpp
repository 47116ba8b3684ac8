// A small read-only HTTP server on the loop. A connection gets one request, of up to 16 KiB, and
// five seconds in all. With 64 open, the oldest makes way, so idle ones cannot shut a probe out.
#pragma once

#include <functional>
#include <list>

#include "nearside/net/http_parser.hpp"
#include "nearside/net/listener.hpp"

namespace nearside::net {

struct HttpResponse {
  int status = 200;
  std::string body;
  std::string_view type = "text/plain; charset=utf-8";
};

class HttpServer {
 public:
  // For GET and HEAD.
  using Handler = std::function<HttpResponse(const HttpMessage&, const config::Address& peer)>;

  HttpServer(Loop& loop, const config::Address& address, Handler handler);  // throws as Listener
  ~HttpServer();

  const config::Address& address() const { return listener_.address(); }

 private:
  class Exchange;

  Loop& loop_;
  Handler handler_;
  std::list<Exchange> exchanges_;
  Task reaper_;
  Listener listener_;
};

}  // namespace nearside::net
