#include "otlp.hpp"

#include <algorithm>
#include <ctime>

#include <fmt/format.h>

#include "metrics.hpp"
#include "nearside/base/log.hpp"
#include "nearside/base/random.hpp"
#include "nearside/base/text.hpp"
#include "nearside/base/version.hpp"

namespace nearside::telemetry {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t spans_per_call = 512;
constexpr std::size_t most_queued = 8 * spans_per_call;

std::string format_attributes(const Labels& attributes) {
  std::vector<std::string> items;
  for (const auto& [name, value] : attributes) {
    items.push_back(fmt::format(R"({{"key":{},"value":{{"stringValue":{}}}}})", json_string(name),
                                json_string(value)));
  }
  return fmt::format("[{}]", fmt::join(items, ","));
}

// RESP carries no trace context, so each span is a trace. Kind 2 is a server's; status 2 an error.
std::string format_span(const core::Span& span, Duration to_unix_time) {
  std::string name = span.command;
  for (char& c : name) c = c == '|' ? ' ' : static_cast<char>(std::toupper(c));
  Labels attributes{{"db.system.name", "redis"},
                    {"db.operation.name", name},
                    {"db.namespace", std::to_string(span.database)},
                    {"nearside.tier", std::string(span.tier)}};
  if (span.rule) attributes["nearside.rule"] = label_of(*span.rule);
  return fmt::format(
      R"({{"traceId":"{}","spanId":"{:.16}","name":"{}","kind":2,"startTimeUnixNano":"{}",)"
      R"("endTimeUnixNano":"{}","attributes":{},"status":{{"code":{}}}}})",
      unique_token(), unique_token(), name, (span.start.time_since_epoch() + to_unix_time).count(),
      (span.end.time_since_epoch() + to_unix_time).count(), format_attributes(attributes),
      span.failed ? 2 : 0);
}

// What Retry-After asks for, in seconds or as a date; or else a random pause that doubles.
Duration pause_after(const http::Message& response, int tries) {
  if (const auto header = response.headers.find("retry-after"); header != response.headers.end()) {
    std::tm date{};
    std::optional<std::int64_t> seconds = parse_integer(header->second);
    if (!seconds && strptime(header->second.c_str(), "%a, %d %b %Y %T GMT", &date) != nullptr)
      seconds = timegm(&date) - unix_time() / 1s;
    if (seconds) return 1s * std::clamp<std::int64_t>(*seconds, 0, 300);
  }
  return 1ms * std::uniform_int_distribution(250 << tries, 500 << tries)(chance);
}

}  // namespace

Otlp::Otlp(core::Proxy& proxy, const config::HttpUrl& url)
    : proxy_(proxy), client_(proxy.loop(), url), timer_(proxy.loop(), [this] { flush(); }) {
  proxy.tracer().start(proxy.settings().telemetry.sample, std::bind_front(&Otlp::add, this));
}

Otlp::~Otlp() {
  proxy_.tracer().start(0, {});
  proxy_.tracer().count_dropped(queue_.size() + spans_in_request_);
}

void Otlp::add(core::Span span) {
  if (queue_.size() == most_queued) {
    proxy_.tracer().count_dropped(1);
    return;
  }
  queue_.push_back(std::move(span));
  if (queue_.size() == spans_per_call && trouble_.empty()) timer_.start(0s);
  if (!timer_.running()) timer_.start(1s);
}

void Otlp::flush() {
  if (client_.calls_under_way() > 0) return;
  if (spans_in_request_ > 0) {
    send();
    return;
  }
  if (queue_.empty()) return;
  const Duration to_unix_time = unix_time() - read_clock().time_since_epoch();
  std::vector<std::string> spans;
  for (; !queue_.empty() && spans.size() < spans_per_call; queue_.pop_front())
    spans.push_back(format_span(queue_.front(), to_unix_time));
  Labels resource = proxy_.settings().telemetry.labels;
  resource.insert({{"service.name", "nearside"}, {"service.version", std::string(version())}});

  const std::string& target = client_.url().target;
  request_ = {
      .method = "POST",
      .target = target == "/" ? "/v1/traces" : target,
      .headers = {{"Content-Type", "application/json"}},
      .body = fmt::format(R"({{"resourceSpans":[{{"resource":{{"attributes":{}}},"scopeSpans":)"
                          R"([{{"scope":{{"name":"nearside"}},"spans":[{}]}}]}}]}})",
                          format_attributes(resource), fmt::join(spans, ","))};
  spans_in_request_ = spans.size();
  tries_ = 0;
  send();
}

void Otlp::send() {
  ++tries_;
  client_.send(request_, {5s, 64 << 10}, std::bind_front(&Otlp::on_response, this));
}

void Otlp::on_response(const http::Message& response, std::string error) {
  constexpr int most_tries = 5;
  const int status = response.status;
  const bool may_pass = !error.empty() || status == 429 || (status >= 502 && status <= 504);
  if (error.empty() && status / 100 != 2) error = fmt::format("HTTP status {}", status);
  const bool repeats = may_pass && tries_ < most_tries;
  if (!repeats && !error.empty()) proxy_.tracer().count_dropped(spans_in_request_);
  if (!repeats) spans_in_request_ = 0;
  if (std::exchange(trouble_, error) != error && !error.empty())
    log::warning("telemetry.otlp: " + error);
  if (repeats) {
    timer_.start(pause_after(response, tries_));
    return;
  }
  timer_.start(error.empty() && queue_.size() >= spans_per_call ? 0s : 1s);
}

}  // namespace nearside::telemetry
