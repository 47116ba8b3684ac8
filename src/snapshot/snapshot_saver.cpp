#include "nearside/snapshot/snapshot_saver.hpp"

#include <fmt/format.h>

#include "nearside/coherence/single_reads.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/snapshot/snapshot_file.hpp"

namespace nearside::snapshot {
namespace {

using namespace std::chrono_literals;

// An entry that could not even be served stale is still worth fetching again.
std::size_t take_slice(core::Proxy& proxy, std::size_t cursor, std::vector<SavedEntry>& saved) {
  std::map<cache::Scope, const upstream::Lane*> lanes;
  for (const auto& identity : proxy.identities().all()) {
    for (const upstream::Lane* lane : identity->lanes()) lanes[lane->scope()] = lane;
  }
  const Time now = read_clock();
  const auto to_unix_ms = [&, now_ms = unix_ms()](Time time) {
    return now_ms + (time - now) / 1ms;
  };
  const auto note = [&](const cache::Entry& entry) {
    const auto lane = lanes.find(entry.scope());
    if (lane == lanes.end() || !core::is_single_read(entry) ||
        !proxy.coherence().rule_of(entry).persist)
      return false;
    const upstream::Login& login = lane->second->connection().login();
    const Time known = core::known_until(proxy.coherence(), proxy.topology(), *lane->second, entry);
    saved.push_back({login.given_user(), login.database, core::request_for(entry),
                     std::string(entry.value()),
                     entry.expires() == never ? 0 : to_unix_ms(entry.expires()),
                     known == long_ago ? 0 : to_unix_ms(known)});
    return false;
  };
  return proxy.coherence().store().walk(cursor, now, note, cache::Absence::cold);
}

}  // namespace

SnapshotSaver::SnapshotSaver(core::Proxy& proxy) : proxy_(proxy), worker_(proxy.loop()) {}

net::Async<std::size_t> SnapshotSaver::save(core::Job& job) {
  while (is_busy_) {
    waiting_.add(job.sleeper().task());
    co_await job.sleeper().sleep();
  }
  is_busy_ = true;
  std::size_t count = 0;
  std::string error;
  try {
    count = co_await write_file(job);
  } catch (const std::runtime_error& failure) {
    error = failure.what();
  }
  is_busy_ = false;
  proxy_.loop().wake(waiting_);
  if (!error.empty()) throw core::JobError("ERR nearside: cannot save the snapshot: " + error);
  co_return count;
}

net::Async<std::size_t> SnapshotSaver::write_file(core::Job& job) {
  const auto writer = std::make_shared<std::optional<SnapshotWriter>>();
  std::size_t count = 0;
  std::size_t cursor = 0;
  do {
    std::vector<SavedEntry> slice;
    cursor = take_slice(proxy_, cursor, slice);
    count += slice.size();
    std::function<std::string()> work = [writer, slice = std::move(slice), is_last = cursor == 0,
                                         path = proxy_.settings().snapshot.file,
                                         keys = proxy_.settings().encryption.all()] {
      if (!*writer) writer->emplace(path, keys);
      (*writer)->add(slice);
      if (is_last) (*writer)->finish();
      return "";
    };
    co_await worker_.run(job.sleeper(), std::move(work));
  } while (cursor != 0);
  co_return count;
}

}  // namespace nearside::snapshot
