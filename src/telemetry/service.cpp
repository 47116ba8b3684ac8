#include "nearside/telemetry/service.hpp"

#include <algorithm>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/http/server.hpp"
#include "otlp.hpp"
#include "page.hpp"
#include "statsd.hpp"
#include "status.hpp"

namespace nearside::telemetry {
namespace {

// A proxy on this machine connects from loopback for others, and so does a browser that another
// site has had look its own name up as 127.0.0.1. The headers give both away.
bool is_from_this_machine(const http::Message& request, const config::Address& peer) {
  const auto is_forwarding = [](const auto& header) {
    return header.first.starts_with("x-forwarded-") || header.first == "forwarded" ||
           header.first == "x-real-ip" || header.first == "via";
  };
  const auto host = request.headers.find("host");
  try {
    return peer.is_local() && std::ranges::none_of(request.headers, is_forwarding) &&
           (host == request.headers.end() || config::parse_host_port(host->second, 80).is_local());
  } catch (const config::Error&) {
    return false;
  }
}

}  // namespace

struct Service::Parts {
  Parts(core::Proxy& its_proxy, std::function<std::string()> readiness)
      : proxy(its_proxy), why_not_ready(std::move(readiness)) {}

  http::Response respond(const http::Message& request, const config::Address& peer) const {
    const std::string path = request.target.substr(0, request.target.find('?'));
    if (path == "/healthz") return {200, "ok\n"};
    if (path == "/readyz") {
      const std::string why_not = why_not_ready();
      return why_not.empty() ? http::Response{200, "ok\n"} : http::Response{503, why_not + '\n'};
    }
    if (path == "/metrics")
      return {200, format_metrics(collect_metrics(proxy)),
              "text/plain; version=0.0.4; charset=utf-8"};
    if (path == "/") return {200, std::string(page_html), "text/html; charset=utf-8"};
    if (path == "/page.css") return {200, std::string(page_css), "text/css; charset=utf-8"};
    if (path == "/page.js") return {200, std::string(page_js), "text/javascript; charset=utf-8"};
    if (path == "/status.json")
      return {200, status->to_json(is_from_this_machine(request, peer)), "application/json"};
    return {404, "there are /, /metrics, /healthz and /readyz\n"};
  }

  core::Proxy& proxy;
  std::function<std::string()> why_not_ready;
  std::optional<Status> status;
  std::optional<http::Server> server;
  std::optional<Statsd> statsd;
  std::optional<Otlp> otlp;
};

// Several Nearsides on one machine cannot all have the default port, and need not ask for it.
Service::Service(core::Proxy& proxy, std::function<std::string()> why_not_ready)
    : parts_(std::make_unique<Parts>(proxy, std::move(why_not_ready))) {
  start_exporters();
  const config::AdminSettings& admin = proxy.settings().admin;
  if (!admin.address) return;
  try {
    parts_->server.emplace(proxy.loop(), *admin.address,
                           std::bind_front(&Parts::respond, parts_.get()));
    parts_->status.emplace(proxy);
    log::info("serving HTTP on " + printable(parts_->server->address().to_string()));
  } catch (const std::runtime_error& error) {
    if (!admin.is_default) throw std::runtime_error(std::string("admin: ") + error.what());
    log::warning(std::string("no probes, metrics or status page; set admin: ") + error.what());
  }
}

Service::~Service() = default;

void Service::start_exporters() {
  const config::TelemetrySettings& settings = parts_->proxy.settings().telemetry;
  parts_->statsd.reset();
  parts_->otlp.reset();
  if (settings.statsd) parts_->statsd.emplace(parts_->proxy, *settings.statsd);
  if (settings.otlp) parts_->otlp.emplace(parts_->proxy, *settings.otlp);
}

}  // namespace nearside::telemetry
