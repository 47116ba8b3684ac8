#include "nearside/durable/service.hpp"

#include <fmt/format.h>

#include "disk_cache.hpp"
#include "nearside/base/log.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/snapshot/snapshot_loader.hpp"
#include "nearside/snapshot/snapshot_saver.hpp"
#include "queue_command.hpp"
#include "write_behind.hpp"

namespace nearside::durable {

using command::Call;
using core::Client;
using core::Job;
using core::Step;

struct Service::Parts {
  explicit Parts(core::Proxy& its_proxy) : proxy(its_proxy), jobs(its_proxy.job_tools()) {}

  // It needs a login, but not Redis.
  Step start(Client& client, const Call& call, core::Jobs::Answer work) {
    if (!client.is_idle()) return Step::wait;
    if (!core::runs_commands(client))
      return proxy.router().refuse(
          client, call,
          "ERR nearside: this command cannot run in a transaction, or while subscribed in RESP2");
    if (client.session().identity()->is_locked_out())
      return proxy.router().refuse(client, call, "NOAUTH Authentication required.");
    jobs.answer(core::Reply(client, core::Order::bars_all), std::move(work));
    return Step::done;
  }

  net::Async<std::string> drain(Job& job) {
    if (write_behind) co_await write_behind->drain(job);
    co_return std::string(resp::ok);
  }

  Step run_queue_command(Client& client, const Call& call) {
    WriteBehind* stage = write_behind ? &*write_behind : nullptr;
    return start(client, call,
                 std::bind_front(answer_queue_command, stage,
                                 stage != nullptr && stage->runs_as_flusher(client),
                                 client.session().protocol(),
                                 std::vector<std::string>(call.args.begin() + 1, call.args.end())));
  }

  net::Async<std::string> save(Job& job) {
    if (!saver) throw core::JobError("ERR nearside: snapshot.file is not set");
    if (!has_restored())
      throw core::JobError("ERR nearside: the last snapshot has not been restored yet");
    const std::size_t count = co_await saver->save(job);
    log::info(fmt::format("saved {} entries in the snapshot", count));
    co_return fmt::format(":{}\r\n", count);
  }

  // Until then, the file is better than the cache.
  bool has_restored() const { return loader && loader->has_begun() && loader->is_done(); }

  core::Proxy& proxy;
  store::Allowances allowances{[this] { return proxy.budget().limit(); }};
  Counter disk_hits{proxy.figures(), "disk_hits", "Entries brought back from the disk tier."};
  Gauge disk_entries{proxy.figures(), "disk_entries", "Entries in the disk tier.",
                     [this] { return disk ? disk->tier().entries() : 0; }};
  Gauge disk_bytes{proxy.figures(), "disk_bytes", "Size of the disk tier.",
                   [this] { return disk ? disk->tier().bytes() : 0; }};
  Counter queued{proxy.figures(), "writes_queued", "Writes accepted for write-behind."};
  Counter flushed{proxy.figures(), "writes_flushed", "Queued writes taken to Redis."};
  Counter refused{proxy.figures(), "writes_refused", "Queued writes that Redis refused for good."};
  Alarm set_aside{proxy.figures(), "writes_set_aside",
                  "Writes that Redis refused are set aside; CACHE.QUEUE lists them.",
                  [this] { return write_behind ? write_behind->refused().all().size() : 0; }};
  Alarm failing{proxy.figures(), "write_behind_failing",
                "Queued writes cannot be logged or flushed; the log says why.",
                [this] { return write_behind && write_behind->is_failing(); }};
  Alarm disk_failed{proxy.figures(), "disk_failed", "A disk error has turned the disk tier off.",
                    [this] { return disk && !disk->tier().is_on(); }};
  Gauge waiting{proxy.figures(), "writes_waiting", "Keys whose queued write is not yet in Redis.",
                [this] { return write_behind ? write_behind->queue().size() : 0; }};
  Gauge log_bytes{proxy.figures(), "write_log_bytes", "Size of the write log.",
                  [this] { return write_behind ? write_behind->journal().bytes() : 0; }};
  MemoryUse queue_memory{proxy.figures(), "memory_write_queue_bytes",
                         "Queued and set-aside writes.",
                         [this] { return write_behind ? write_behind->memory() : 0; }};
  MemoryUse disk_memory{proxy.figures(), "memory_disk_index_bytes",
                        "The disk tier's index and buffers.",
                        [this] { return disk ? disk->tier().memory() : 0; }};
  std::optional<DiskCache> disk;
  std::optional<WriteBehind> write_behind;
  std::optional<snapshot::SnapshotLoader> loader;
  std::optional<snapshot::SnapshotSaver> saver;
  core::Jobs jobs;
};

Service::Service(core::Proxy& proxy, invalidation::Pruner& pruner, rules::TtlPolicy& ttls)
    : parts_(std::make_unique<Parts>(proxy)) {
  Parts* parts = parts_.get();
  if (!proxy.settings().disk.directory.empty())
    parts->disk.emplace(proxy, parts->allowances, parts->disk_hits);
  if (!proxy.settings().write_behind.directory.empty())
    parts->write_behind.emplace(proxy, parts->allowances, pruner, ttls, parts->queued,
                                parts->flushed, parts->refused);
  if (!proxy.settings().snapshot.file.empty()) {
    parts->saver.emplace(proxy);
    parts->loader.emplace(proxy, parts->allowances);
  }
  const auto as_job = [parts](net::Async<std::string> (Parts::*work)(Job&)) {
    return [parts, work](Client& client, const Call& call) {
      return parts->start(client, call, std::bind_front(work, parts));
    };
  };
  proxy.added_commands().add({{"cache.drain", 1, command::flag::blocks},
                              as_job(&Parts::drain),
                              "CACHE.DRAIN",
                              "Wait until the queued writes are in Redis."});
  proxy.added_commands().add({{"cache.queue", -1, command::flag::blocks},
                              std::bind_front(&Parts::run_queue_command, parts),
                              "CACHE.QUEUE [<count>] | RETRY <key> | DROP <key>",
                              "List the queued writes that Redis has refused, or settle one.",
                              nullptr,
                              [](resp::Args args) {
                                return args.size() > 2 ? core::needs_admin(args)
                                                       : std::vector<core::Right>();
                              }});
  proxy.added_commands().add({{"cache.snapshot", 1, command::flag::blocks},
                              as_job(&Parts::save),
                              "CACHE.SNAPSHOT",
                              "Save the cache to snapshot.file.",
                              nullptr,
                              core::needs_admin});
}

Service::~Service() = default;

core::Stage* Service::write_behind() {
  return parts_->write_behind ? &*parts_->write_behind : nullptr;
}

core::Stage* Service::snapshot() {
  return parts_->loader ? &*parts_->loader : nullptr;
}

std::string Service::format_health() const {
  std::string_view disk = "off";
  std::string_view queue = "off";
  if (parts_->disk) disk = parts_->disk->tier().is_on() ? "ok" : "failed";
  if (parts_->write_behind)
    queue = parts_->failing.is_ringing() || parts_->set_aside.is_ringing() ? "failing" : "ok";
  return fmt::format("tier_disk:{}\r\nwrite_behind:{}\r\n", disk, queue);
}

bool Service::is_restored() const {
  return !parts_->loader || parts_->loader->is_done();
}

bool Service::is_drained() {
  return !parts_->write_behind || parts_->write_behind->is_drained();
}

void Service::finish() {
  core::Proxy& proxy = parts_->proxy;
  proxy.clients().close_all();
  const Time deadline = read_clock() + std::chrono::seconds(1);
  while (!is_drained() && read_clock() < deadline && !parts_->write_behind->is_failing())
    proxy.loop().run_once();
  if (!is_drained())
    log::warning(fmt::format("{} queued writes stay in the log for the next start",
                             parts_->write_behind->queue().size()));

  bool is_saving = parts_->has_restored();
  if (!is_saving) return;
  parts_->jobs.start(proxy.identities().initial(), 0, [&](Job& job) -> net::Async<> {
    try {
      co_await parts_->save(job);
    } catch (const std::exception& error) {
      log::error(error.what());
    }
    is_saving = false;
  });
  while (is_saving) proxy.loop().run_once();
}

}  // namespace nearside::durable
