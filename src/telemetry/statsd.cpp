#include "statsd.hpp"

#include <sys/socket.h>

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"

namespace nearside::telemetry {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t largest_datagram = 1400;

// A comma or a bar would end the tag.
std::string format_tags(const Labels& labels) {
  std::string tags;
  for (const auto& [name, value] : labels) {
    tags += (tags.empty() ? "|#" : ",") + name + (value.empty() ? "" : ":");
    for (const char c : printable(value))
      tags += c == ',' || c == '|' ? fmt::format("\\x{:02x}", int{c}) : std::string(1, c);
  }
  return tags;
}

}  // namespace

Statsd::Statsd(core::Proxy& proxy, const config::Address& address)
    : proxy_(proxy),
      sender_(proxy.loop(), address, "telemetry.statsd"),
      timer_(proxy.loop(), [this] {
        if (sender_.is_ready()) send(make_lines());
        timer_.start(1s);
      }) {
  make_lines();  // what was counted before now is not this exporter's to report
  timer_.start(1s);
}

Statsd::~Statsd() {
  if (sender_.is_ready()) send(make_lines());
}

// Counters go as their growth. A histogram goes as its count, and two quantiles of the last second.
std::vector<std::string> Statsd::make_lines() {
  std::vector<std::string> lines;
  const auto before = std::exchange(sent_, {});
  for (const Metric& metric : collect_metrics(proxy_)) {
    for (const auto& [labels, value] : metric.series) {
      const std::string tags = format_tags(labels);
      const auto add = [&](std::string_view suffix, double number, char type) {
        if (type == 'c' && number <= 0) return;
        lines.push_back(
            fmt::format("nearside.{}{}:{:.15g}|{}{}", metric.name, suffix, number, type, tags));
      };
      const auto earlier = before.find(metric.name + tags);
      const bool is_known = earlier != before.end();
      sent_[metric.name + tags] = value;
      if (metric.kind == Metric::Kind::gauge) {
        add("", std::get<double>(value), 'g');
      } else if (metric.kind == Metric::Kind::counter) {
        add("", std::get<double>(value) - (is_known ? std::get<double>(earlier->second) : 0), 'c');
      } else if (const Histogram recent = std::get<Histogram>(value).since(
                     is_known ? std::get<Histogram>(earlier->second) : Histogram());
                 recent.count() > 0) {
        add(".count", static_cast<double>(recent.count()), 'c');
        add(".p50", recent.quantile(0.5), 'g');
        add(".p99", recent.quantile(0.99), 'g');
      }
    }
  }
  return lines;
}

void Statsd::send(const std::vector<std::string>& lines) {
  for (auto line = lines.begin(); line != lines.end();) {
    std::string datagram = *line++;
    while (line != lines.end() && datagram.size() + line->size() < largest_datagram)
      datagram += '\n' + *line++;
    sender_.send(datagram);
  }
}

}  // namespace nearside::telemetry
