#include "nearside/durable/service.hpp"

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/proxy/local_answers.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"
#include "snapshot_loader.hpp"
#include "snapshot_saver.hpp"
#include "write_behind.hpp"

namespace nearside::durable {

using command::Call;
using proxy::Agent;
using proxy::Client;
using proxy::Step;

struct Service::Parts {
  explicit Parts(proxy::Proxy& its_proxy) : proxy(its_proxy), jobs(its_proxy) {}

  // It needs a login, but not Redis.
  Step start(Client& client, const Call& call, proxy::Jobs::Answer work) {
    if (!client.is_idle()) return Step::wait;
    if (client.session().transaction || client.links().pinned() != nullptr)
      return refuse(client, call,
                    "ERR nearside: this command cannot run in a transaction, or while watching or "
                    "subscribed");
    if (client.session().identity->is_locked_out())
      return refuse(client, call, "NOAUTH Authentication required.");
    jobs.answer(proxy::Reply(client, proxy::Order::bars_all), std::move(work));
    return Step::done;
  }

  net::Async<std::string> drain(Agent& agent) {
    if (write_behind) co_await write_behind->drain(agent);
    co_return std::string(resp::ok);
  }

  net::Async<std::string> save(Agent& agent) {
    if (!saver) throw proxy::JobError("ERR nearside: snapshot.file is not set");
    if (!has_restored())
      throw proxy::JobError("ERR nearside: the last snapshot has not been restored yet");
    const std::size_t count = co_await saver->save(agent);
    log::info(fmt::format("saved {} entries in the snapshot", count));
    co_return fmt::format(":{}\r\n", count);
  }

  // Until then, the file is better than the cache.
  bool has_restored() const { return loader && loader->has_begun() && loader->is_done(); }

  proxy::Proxy& proxy;
  std::optional<WriteBehind> write_behind;
  std::optional<SnapshotLoader> loader;
  std::optional<SnapshotSaver> saver;
  proxy::Jobs jobs;
};

Service::Service(proxy::Proxy& proxy, invalidation::Pruner& pruner)
    : parts_(std::make_unique<Parts>(proxy)) {
  Parts* parts = parts_.get();
  if (!proxy.settings.write_behind.directory.empty()) {
    WriteBehind* queue = &parts->write_behind.emplace(proxy, pruner);
    proxy.intercept_for_queue = std::bind_front(&WriteBehind::intercept, queue);
    proxy.drain_writes = std::bind_front(&WriteBehind::drain, queue);
    proxy.describe_write_queue = [queue] {
      return proxy::WriteQueueState{queue->queue().size(), queue->journal().bytes(),
                                    queue->is_failing()};
    };
  }
  if (!proxy.settings.snapshot.file.empty()) {
    parts->saver.emplace(proxy);
    if (SnapshotLoader* loader = &parts->loader.emplace(proxy); !loader->has_begun())
      proxy.intercept_for_snapshot = std::bind_front(&SnapshotLoader::serve_stale, loader);
  }
  const auto as_job = [parts](net::Async<std::string> (Parts::*work)(Agent&)) {
    return [parts, work](Client& client, const Call& call) {
      return parts->start(client, call, std::bind_front(work, parts));
    };
  };
  proxy.added_commands.insert({
      {"cache.drain",
       {1, as_job(&Parts::drain), "CACHE.DRAIN", "Wait until the queued writes are in Redis."}},
      {"cache.snapshot",
       {1, as_job(&Parts::save), "CACHE.SNAPSHOT", "Save the cache to snapshot.file."}},
  });
}

Service::~Service() = default;

bool Service::is_restored() const {
  return !parts_->loader || parts_->loader->is_done();
}

bool Service::is_drained() {
  return !parts_->write_behind || parts_->write_behind->is_drained();
}

void Service::finish() {
  proxy::Proxy& proxy = parts_->proxy;
  proxy.clients.close_all();
  const Time deadline = read_clock() + std::chrono::seconds(1);
  while (!is_drained() && read_clock() < deadline && !parts_->write_behind->is_failing())
    proxy.loop.run_once();
  if (!is_drained())
    log::warning(fmt::format("{} queued writes stay in the log for the next start",
                             parts_->write_behind->queue().size()));

  bool is_saving = parts_->has_restored();
  if (!is_saving) return;
  parts_->jobs.start(proxy.identities.initial(), 0, [&](Agent& agent) -> net::Async<> {
    try {
      co_await parts_->save(agent);
    } catch (const std::exception& error) {
      log::error(error.what());
    }
    is_saving = false;
  });
  while (is_saving) proxy.loop.run_once();
}

}  // namespace nearside::durable
