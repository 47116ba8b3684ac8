// Sends sampled spans to an OpenTelemetry collector, as OTLP/HTTP in JSON. One call is under way at
// a time. A call that may succeed later is repeated, as the specification asks. Spans that do not
// fit the queue, or whose call fails for good, are counted and dropped.
#pragma once

#include <deque>

#include "nearside/http/client.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::telemetry {

class Otlp {
 public:
  Otlp(core::Proxy& proxy, const config::HttpUrl& url);
  Otlp(const Otlp&) = delete;
  Otlp& operator=(const Otlp&) = delete;
  ~Otlp();

 private:
  void add(core::Span span);
  void flush();
  void send();
  void on_response(const http::Message& response, std::string error);

  core::Proxy& proxy_;
  std::deque<core::Span> queue_;
  http::Message request_;
  std::size_t spans_in_request_ = 0;  // 0 once it is done with
  int tries_ = 0;
  std::string trouble_;
  http::Client client_;
  net::Timer timer_;
};

}  // namespace nearside::telemetry
