// Calls one HTTP or HTTPS server from the loop, on a new connection each time. It follows no
// redirect.
#pragma once

#include <list>
#include <optional>

#include "nearside/config/http_url.hpp"
#include "nearside/http/message.hpp"
#include "nearside/net/resolver.hpp"
#include "nearside/net/tls.hpp"

namespace nearside::http {

class Client {
 public:
  struct Limits {
    Duration time;  // for the whole call
    std::size_t body;
  };
  // Gets the response, or else an error. It is never called from inside send().
  using Done = std::function<void(Message response, const std::string& error)>;

  // Certificates are verified against that file, or else the system's CAs.
  Client(net::Loop& loop, config::HttpUrl url, const std::string& ca_file = "");
  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  ~Client();  // calls under way end without their callback

  void send(const Message& request, Limits limits, Done done);
  std::size_t calls_under_way() const { return calls_.size(); }
  const config::HttpUrl& url() const { return url_; }

 private:
  class Call;

  net::Loop& loop_;
  config::HttpUrl url_;
  std::optional<net::TlsContext> tls_;
  net::Resolver resolver_;
  std::list<std::shared_ptr<Call>> calls_;
  net::Task reporter_;
};

}  // namespace nearside::http
