#include "journal.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/log.hpp"

namespace nearside::durable {

Journal::Journal(net::Loop& loop, const config::Settings& settings, WriteQueue& queue)
    : loop_(loop), settings_(settings), queue_(queue), starter_([this] { sync(); }), worker_(loop) {
  std::map<Name, std::int64_t> latest;
  std::map<std::int64_t, QueuedWrite> open;
  const auto replay = [&](std::string_view bytes) {
    auto record = read_record(bytes);
    if (auto* write = std::get_if<QueuedWrite>(&record)) {
      newest_ = std::max(newest_, write->number);
      open.erase(std::exchange(latest[write->name], write->number));
      open[write->number] = std::move(*write);
      return;
    }
    for (const std::int64_t number : std::get<std::vector<std::int64_t>>(record)) {
      newest_ = std::max(newest_, number);
      open.erase(number);
    }
  };
  const config::WriteBehindSettings& own = settings.write_behind;
  log_ = std::make_shared<store::WriteLog>(own.directory,
                                           std::min<std::size_t>(own.max_size / 16, 16 << 20),
                                           settings.encryption.all(), replay);
  log_->note_replayed(newest_);
  if (open.empty()) log_->trim(INT64_MAX, true);
  on_disk_ = log_->size();
  if (!open.empty())
    log::info(fmt::format("{} queued writes are left from the last run", open.size()));
  for (auto& [number, write] : open) queue.add(std::make_shared<QueuedWrite>(std::move(write)));
}

Journal::~Journal() {
  const bool is_needed = !queue_.empty() || !is_idle();
  worker_.post(
      [log = log_, records = std::move(group_.records), newest = newest_,
       keys = settings_.encryption.all(), is_needed] {
        if (!records.empty()) log->append(records, newest, keys);
        if (!is_needed) log->trim(INT64_MAX, true);
      },
      [](const std::string&) {});
}

void Journal::push(std::string record) {
  const std::size_t bytes = record.size() + codec::most_overhead;
  group_.bytes += bytes;
  unsynced_bytes_ += bytes;
  group_.records.push_back(std::move(record));
  loop_.defer(starter_);
}

void Journal::add(const std::vector<WriteQueue::Write>& writes, Done done) {
  for (const WriteQueue::Write& write : writes) push(write_record(*write));
  group_.oldest = std::min(group_.oldest, writes[0]->number);
  group_.callers.push_back(std::move(done));
}

void Journal::add_done(const std::vector<std::int64_t>& numbers, bool is_all, Done done) {
  if (is_all && is_idle()) group_.ends_all = true;
  push(done_record(numbers));
  group_.callers.push_back(std::move(done));
}

// A write that is neither in the queue nor in this group has been done, or has failed.
void Journal::sync() {
  if (is_syncing_) return;
  is_syncing_ = true;
  Group group = std::exchange(group_, {});
  const std::int64_t needed = std::min(queue_.oldest(), group.oldest);
  const bool ends_all = group.ends_all && group.oldest == INT64_MAX;
  const auto size = std::make_shared<std::uint64_t>(on_disk_);
  auto work = [log = log_, records = std::move(group.records), newest = newest_,
               keys = settings_.encryption.all(), needed, ends_all, size] {
    log->trim(needed, records.empty());
    *size = log->size();
    if (ends_all) {
      log->clear();
    } else if (!records.empty()) {
      log->append(records, newest, keys);
    }
    *size = log->size();
  };
  worker_.post(std::move(work), [this, size, bytes = group.bytes,
                                 callers = std::move(group.callers)](const std::string& error) {
    is_syncing_ = false;
    on_disk_ = *size;
    unsynced_bytes_ -= bytes;
    if (std::exchange(trouble_, error) != error && !error.empty())
      log::error("write_behind: " + error);
    for (const Done& done : callers) done(error);
    if (!group_.records.empty()) loop_.defer(starter_);
  });
}

}  // namespace nearside::durable
