#include "nearside/app/serve.hpp"

#include <sys/resource.h>

#include <csignal>
#include <list>
#include <thread>

#include <fmt/format.h>

#include "features.hpp"
#include "lifecycle.hpp"
#include "nearside/admin/cache_commands.hpp"
#include "nearside/app/embedded_redis.hpp"
#include "nearside/base/text.hpp"
#include "nearside/broker/broker.hpp"
#include "nearside/net/listener.hpp"
#include "nearside/net/signal.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/refill/warming.hpp"
#include "nearside/telemetry/service.hpp"
#include "reloader.hpp"

namespace nearside::app {
namespace {

void raise_descriptor_limit(const config::Settings& settings) {
  rlimit limit{};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
  if (limit.rlim_max < settings.limits.clients + settings.upstream.pool.max) {
    log::warning(fmt::format(
        "the system allows {} open files, fewer than limits.clients and upstream.pool.max need",
        limit.rlim_max));
  }
}

}  // namespace

Certificates load_certificates(const config::Settings& settings) {
  using Side = net::TlsContext::Side;
  Certificates loaded;
  if (settings.upstream.url.tls)
    loaded.upstream.emplace(Side::client, settings.upstream.tls, "upstream.tls");
  if (!settings.tls.cert_file.empty()) loaded.listener.emplace(Side::server, settings.tls, "tls");
  broker::check(settings.regions);
  for (const config::Rule& rule : settings.rules.all()) {
    if (rule.loader && !rule.loader->ca_file.empty())
      static_cast<void>(
          net::TlsContext(Side::client, {rule.loader->ca_file, "", "", ""}, "loader"));
  }
  return loaded;
}

int serve(config::Settings settings, config::Sources sources) {
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
  static_cast<void>(std::signal(SIGXFSZ, SIG_IGN));
  raise_descriptor_limit(settings);
  Certificates certificates = load_certificates(settings);

  net::Loop loop;
  int exit_code = 0;
  std::optional<EmbeddedRedis> embedded;
  const net::Signal interrupted(loop, SIGINT, [&] { loop.stop(); });
  std::optional<Lifecycle> lifecycle;
  std::optional<Reloader> reloader;
  const net::Signal terminated(loop, SIGTERM, [&] { lifecycle->begin_shutdown(); });
  const net::Signal hung_up(loop, SIGHUP, [&] { reloader->reload(); });
  const net::Signal child_ended(loop, SIGCHLD, [&] {
    if (const auto how = embedded ? embedded->poll_exit() : std::nullopt) {
      log::error(*how);
      exit_code = 1;
      loop.stop();
    }
  });

  if (settings.upstream.url.embedded) {
    settings.upstream.url.addresses = {embedded.emplace().address()};
    log::info(
        "started a private Redis, which keeps nothing on disk; to reach it directly: redis-cli "
        "-s " +
        printable(embedded->address().path));
  }

  core::Proxy proxy(loop, settings);
  Features features(proxy);
  std::list<net::Listener> listeners;
  lifecycle.emplace(proxy, features.warming(), features.stored(),
                    [&] { return listeners.remove_if(std::mem_fn(&net::Listener::is_given)) > 0; });
  telemetry::Service telemetry(proxy, [&] { return lifecycle->why_not_ready(); });
  reloader.emplace(proxy, std::move(sources), settings, certificates,
                   [&](const config::Settings& before, bool is_cache_new) {
                     features.on_new_settings(before, is_cache_new);
                     if (before.telemetry != settings.telemetry) telemetry.start_exporters();
                   });

  const std::optional<net::TlsContext>& tls = certificates.listener;
  for (const config::Address& address : settings.listen) {
    const net::TlsContext* its_tls = tls && !address.is_unix() ? &*tls : nullptr;
    listeners.emplace_back(loop, address,
                           std::string(its_tls == nullptr ? core::too_many_clients : ""),
                           [&proxy, its_tls](net::Socket socket) {
                             proxy.clients().accept(std::move(socket), its_tls);
                           });
  }
  for (const net::Listener& listener : listeners) {
    log::info("listening on " + printable(listener.address().to_string()));
  }
  loop.run();
  log::info("stopping");
  listeners.clear();
  features.stored().finish();
  if (settings.regions.is_on()) {
    // A broker's thread cannot be stopped while it connects.
    std::thread([exit_code] {
      std::this_thread::sleep_for(std::chrono::seconds(2));
      std::_Exit(exit_code);
    }).detach();
  }
  return exit_code;
}

}  // namespace nearside::app
