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

Statsd::Statsd(proxy::Proxy& proxy, const config::Address& address)
    : proxy_(proxy),
      resolver_(proxy.loop, address),
      resolved_([this] { on_resolved(); }),
      timer_(proxy.loop, [this] {
        if (read_clock() >= next_lookup_) resolver_.refresh(resolved_);
        if (destination_) send(make_lines());
        timer_.start(1s);
      }) {
  make_lines();  // what was counted before now is not this exporter's to report
  timer_.start(0s);
}

Statsd::~Statsd() {
  if (destination_) send(make_lines());
}

// Most servers listen only on IPv4, and a datagram cannot show which address is served.
void Statsd::on_resolved() {
  const net::Resolved& found = resolver_.result();
  next_lookup_ = read_clock() + (found.addresses.empty() ? 5s : 30s);
  if (found.addresses.empty()) {
    log::warning("telemetry.statsd: " + found.error);
    return;
  }
  destination_ = std::ranges::min(found.addresses, {}, [](const net::SocketAddress& address) {
    return address.storage.ss_family;
  });
  socket_ = net::Descriptor(
      socket(destination_->storage.ss_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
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
    sendto(socket_.get(), datagram.data(), datagram.size(), MSG_NOSIGNAL, destination_->get(),
           destination_->size);
  }
}

}  // namespace nearside::telemetry
