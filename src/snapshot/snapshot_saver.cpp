#include "nearside/snapshot/snapshot_saver.hpp"

#include <absl/container/flat_hash_set.h>
#include <fmt/format.h>

#include "nearside/coherence/single_reads.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/snapshot/snapshot_file.hpp"

namespace nearside::snapshot {
namespace {

using namespace std::chrono_literals;

// A slice of the cache, as the store's walk cuts it. Its values may be too large to copy at once,
// so its entries are listed first, and then taken a few at a time.
struct Slice {
  std::size_t begin = 0;
  std::size_t end = 0;                      // 0 if it is the last
  absl::flat_hash_set<std::uint64_t> left;  // the hashes of the keys that are still to be saved
};

Slice list_slice(core::Proxy& proxy, std::size_t cursor) {
  Slice slice{cursor, 0, {}};
  const auto note = [&](const cache::Entry& entry) {
    if (core::is_single_read(entry) && proxy.coherence().rule_of(entry).persist)
      slice.left.insert(entry.key().full_hash());
    return false;
  };
  slice.end = proxy.coherence().store().walk(cursor, read_clock(), note, cache::Absence::cold);
  return slice;
}

// An entry that could not even be served stale is still worth fetching again.
std::vector<SavedEntry> take_some(core::Proxy& proxy, Slice& slice) {
  constexpr std::size_t most_bytes = 1 << 20;
  std::map<cache::Scope, const upstream::Lane*> lanes;
  for (const auto& identity : proxy.identities().all()) {
    for (const upstream::Lane* lane : identity->lanes()) lanes[lane->scope()] = lane;
  }
  const Time now = read_clock();
  const auto to_unix_ms = [&, now_ms = unix_ms()](Time time) {
    return now_ms + (time - now) / 1ms;
  };
  auto wanted = std::exchange(slice.left, {});
  std::vector<SavedEntry> saved;
  std::size_t bytes = 0;
  const auto note = [&](const cache::Entry& entry) {
    const std::uint64_t hash = entry.key().full_hash();
    const auto lane = lanes.find(entry.scope());
    if (lane == lanes.end() || wanted.erase(hash) == 0 || !proxy.coherence().rule_of(entry).persist)
      return false;
    if (bytes >= most_bytes) {
      slice.left.insert(hash);
      return false;
    }
    const upstream::Login& login = lane->second->connection().login();
    const Time known = core::known_until(proxy.coherence(), proxy.topology(), *lane->second, entry);
    saved.push_back({login.given_user(), login.database, core::request_for(entry),
                     std::string(entry.value()),
                     entry.expires() == never ? 0 : to_unix_ms(entry.expires()),
                     known == long_ago ? 0 : to_unix_ms(known)});
    bytes += saved.back().size();
    return false;
  };
  // If the cache has grown meanwhile, one walk no longer reaches the slice's end.
  std::size_t cursor = slice.begin;
  do {
    cursor = proxy.coherence().store().walk(cursor, now, note, cache::Absence::cold);
  } while (cursor != 0 && cursor < (slice.end == 0 ? SIZE_MAX : slice.end));
  return saved;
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
  Slice slice;
  for (bool is_last = false; !is_last;) {
    if (slice.left.empty()) slice = list_slice(proxy_, slice.end);
    std::vector<SavedEntry> entries = take_some(proxy_, slice);
    count += entries.size();
    is_last = slice.end == 0 && slice.left.empty();
    std::function<std::string()> work =
        [&disk = proxy_.loop().runtime().disk(), writer, entries = std::move(entries), is_last,
         path = proxy_.settings().snapshot.file, keys = proxy_.settings().encryption.all()] {
          if (!*writer) writer->emplace(disk, path, keys);
          (*writer)->add(entries);
          if (is_last) (*writer)->finish();
          return "";
        };
    co_await worker_.run(job.sleeper(), std::move(work));
  }
  co_return count;
}

}  // namespace nearside::snapshot
