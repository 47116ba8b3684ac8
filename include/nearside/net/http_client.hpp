// Calls one HTTP or HTTPS server from the loop, on a new connection each time. It follows no
// redirect.
#pragma once

#include <functional>
#include <list>
#include <optional>

#include "nearside/config/http_url.hpp"
#include "nearside/net/http_parser.hpp"
#include "nearside/net/resolver.hpp"
#include "nearside/net/tls.hpp"

namespace nearside::net {

class HttpClient {
 public:
  struct Limits {
    Duration time;  // for the whole call
    std::size_t body;
  };

  // Gets the response, or else an error. It is never called from inside send().
  using Done = std::function<void(HttpMessage response, const std::string& error)>;

  // Certificates are verified against that file, or else the system's CAs.
  HttpClient(Loop& loop, config::HttpUrl url, const std::string& ca_file = "");
  ~HttpClient();  // calls under way end without a word

  void send(const HttpMessage& request, Limits limits, Done done);
  std::size_t calls_under_way() const { return calls_.size(); }
  const config::HttpUrl& url() const { return url_; }

 private:
  class Call;

  Loop& loop_;
  config::HttpUrl url_;
  std::optional<TlsContext> tls_;
  Resolver resolver_;
  std::list<Call> calls_;
  Task reaper_;
};

}  // namespace nearside::net
