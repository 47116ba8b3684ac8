#include "nearside/app/serve.hpp"

#include <sys/resource.h>

#include <csignal>
#include <thread>

#include <fmt/format.h>

#include "nearside/app/embedded_redis.hpp"
#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/net/signal.hpp"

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

int serve(config::Settings settings, config::Sources sources) {
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
  static_cast<void>(std::signal(SIGXFSZ, SIG_IGN));
  raise_descriptor_limit(settings);
  Certificates certificates = load_certificates(settings);

  net::Loop loop;
  int exit_code = 0;
  std::optional<EmbeddedRedis> embedded;
  const net::Signal interrupted(loop, SIGINT, [&] { loop.stop(); });
  std::optional<Sidecar> sidecar;
  const net::Signal terminated(loop, SIGTERM, [&] { sidecar->begin_shutdown(); });
  const net::Signal hung_up(loop, SIGHUP, [&] { sidecar->reload(); });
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

  const bool has_broker = settings.regions.is_on();
  sidecar.emplace(loop, std::move(settings), std::move(sources), std::move(certificates)).run();
  if (has_broker) {
    // A broker's thread cannot be stopped while it connects.
    std::thread([exit_code] {
      std::this_thread::sleep_for(std::chrono::seconds(2));
      std::_Exit(exit_code);
    }).detach();
  }
  sidecar.reset();  // while signals are still caught
  return exit_code;
}

}  // namespace nearside::app
