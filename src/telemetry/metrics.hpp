// Reads the proxy's counters into metrics. Nothing is collected until somebody asks.
#pragma once

#include <map>
#include <string>
#include <variant>
#include <vector>

#include "nearside/base/histogram.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::telemetry {

using Labels = std::map<std::string, std::string>;

struct Metric {
  enum class Kind : std::uint8_t { counter, gauge, histogram };

  struct Series {
    Labels labels;
    std::variant<double, Histogram> value;
  };

  Kind kind;
  std::string name;  // without "nearside_" and "_total"
  std::string_view help;
  std::vector<Series> series = {};
};

std::vector<Metric> collect_metrics(core::Proxy& proxy);

// Prometheus's text format.
std::string format_metrics(const std::vector<Metric>& metrics);

// A prefix or a key as plain ASCII.
std::string label_of(std::string_view prefix);

}  // namespace nearside::telemetry
