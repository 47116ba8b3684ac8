// Sends sampled spans to an OpenTelemetry collector, as OTLP/HTTP in JSON. One call is under way at
// a time. Spans that do not fit the queue, or whose call fails, are counted and dropped.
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
  void on_response(std::size_t spans, int status, std::string error);

  core::Proxy& proxy_;
  std::deque<core::Span> queue_;
  std::string trouble_;
  http::Client client_;
  net::Timer timer_;
};

}  // namespace nearside::telemetry
