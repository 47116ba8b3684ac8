#include "journal.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/log.hpp"

namespace nearside::durable {
namespace {

constexpr Duration shortest_pause = std::chrono::milliseconds(200);
constexpr Duration longest_pause = std::chrono::seconds(3);

std::vector<std::string> records_of(const Journal::Writes& writes) {
  std::vector<std::string> records;
  records.reserve(writes.size() + 1);
  for (const WriteQueue::Write& write : writes) records.push_back(write_record(*write));
  return records;
}

WriteQueue::Write read_back(store::WriteLog& log, const WriteQueue::Entry& entry) {
  auto record = read_record(log.read(entry.position));
  auto* write = std::get_if<QueuedWrite>(&record);
  if (write == nullptr || write->number != entry.number)
    throw std::runtime_error("the write log has been changed from outside");
  return std::make_shared<QueuedWrite>(std::move(*write));
}

}  // namespace

// One turn of the worker: what it is to do, and what came of it.
struct Journal::Sync {
  // Writes that have failed before go first, because the group may hold later ones of their keys.
  // They go apart, so that they cannot fail the group.
  void append_to(store::WriteLog& log) {
    try {
      if (!retried.empty()) retried_positions = log.append(records_of(retried), newest, keys);
    } catch (const std::runtime_error& error) {
      retry_error = error.what();
    }
    std::vector<std::string> records = records_of(group.writes);
    std::vector<std::int64_t> numbers;
    for (const WriteQueue::Write& write : group.finished) numbers.push_back(write->number);
    if (!numbers.empty()) records.push_back(done_record(numbers));
    if (!records.empty()) positions = log.append(records, newest, keys);
    if (records.empty() && retried.empty()) log.retry_if_failed();
  }

  void run(store::WriteLog& log) {
    log.trim(oldest_needed, group.writes.empty() && group.finished.empty());
    on_disk = {log.size(), log.free_space()};
    ends_all ? log.clear() : append_to(log);
    on_disk = {log.size(), log.free_space()};
  }

  Group group;
  Writes retried;
  codec::Keys keys;
  std::int64_t newest = 0;
  std::int64_t oldest_needed = 0;
  bool ends_all = false;

  std::vector<WriteQueue::Position> positions;  // these two stay empty if their append fails
  std::vector<WriteQueue::Position> retried_positions;
  std::string retry_error;
  DiskUse on_disk;
};

Journal::Journal(net::Loop& loop, const config::Settings& settings,
                 const store::Allowances& allowances, std::string_view user, WriteQueue& queue)
    : loop_(loop),
      settings_(settings),
      allowances_(allowances),
      queue_(queue),
      log_(std::make_shared<store::WriteLog>(
          loop.runtime().disk(), settings.write_behind.directory,
          std::min<std::size_t>(settings.write_behind.max_size / 16, 16 << 20),
          settings.encryption.all(), user, std::bind_front(&Journal::replay, this))),
      has_same_user_(log_->has_one_user()),
      starter_([this] { sync(); }),
      retry_timer_(loop, [this] { sync(); }),
      worker_(loop) {
  if (queue.empty()) {
    log_->clear();
  } else {
    log::info(fmt::format("{} queued writes are left from the last run", queue.size()));
  }
  on_disk_ = {log_->size(), log_->free_space()};
}

Journal::~Journal() {
  const bool is_needed = !queue_.empty() || !is_idle();
  const std::shared_ptr<Sync> last = prepare_sync();
  const auto work = [log = log_, last, is_needed] {
    try {
      is_needed ? last->append_to(*log) : log->trim(INT64_MAX, true);
    } catch (const std::runtime_error& error) {
      last->retry_error = error.what();
    }
    if (is_needed && !last->retry_error.empty())
      log::error("write_behind: eventual writes that are not yet logged are lost: " +
                 last->retry_error);
  };
  worker_.post(work, [](const std::string&) {});
}

std::int64_t Journal::replay(std::string_view bytes, WriteQueue::Position position) {
  const auto record = read_record(bytes);
  if (const auto* write = std::get_if<QueuedWrite>(&record)) {
    queue_.replay(*write, position);
    return newest_ = std::max(newest_, write->number);
  }
  for (const std::int64_t number : std::get<std::vector<std::int64_t>>(record)) {
    queue_.replay_done(number);
    newest_ = std::max(newest_, number);
  }
  return newest_;
}

void Journal::add(const Writes& writes, Done done) {
  for (const WriteQueue::Write& write : writes) {
    group_.writes.push_back(write);
    group_.bytes += write->cost();
    unsynced_bytes_ += write->cost();
  }
  callers_.push_back(std::move(done));
  loop_.defer(starter_);
}

void Journal::add_done(const Writes& writes, Done done) {
  group_.finished.insert(group_.finished.end(), writes.begin(), writes.end());
  callers_.push_back(std::move(done));
  loop_.defer(starter_);
}

// Some room is kept for the records that say which writes are done.
bool Journal::fits_on_disk(std::size_t more) const {
  constexpr std::size_t reserve = 256 << 10;
  return unsynced_bytes_ + more + reserve <= on_disk_.free_space;
}

void Journal::load(std::vector<WriteQueue::Entry> entries, std::function<void(Loaded)> done) {
  std::size_t bytes = 0;
  for (const WriteQueue::Entry& entry : entries) bytes += entry.write ? 0 : entry.cost;
  const auto loaded = std::make_shared<Loaded>();
  auto work = [log = log_, entries = std::move(entries), loaded] {
    for (const WriteQueue::Entry& entry : entries) {
      try {
        loaded->writes.push_back(entry.write ? entry.write : read_back(*log, entry));
      } catch (const std::runtime_error& error) {
        loaded->error = error.what();
      }
    }
  };
  if (bytes == 0) {
    work();
    done(std::move(*loaded));
    return;
  }
  loading_bytes_ += bytes;
  worker_.post(std::move(work),
               [this, bytes, loaded, done = std::move(done)](const std::string& error) {
                 loading_bytes_ -= bytes;
                 if (!error.empty()) loaded->error = error;
                 done(std::move(*loaded));
                 loop_.wake(waiting_);
               });
}

void Journal::sync() {
  if (std::exchange(is_syncing_, true)) return;
  const std::shared_ptr<Sync> next = prepare_sync();
  is_emptying_ = next->ends_all;
  worker_.post([log = log_, next] { next->run(*log); },
               std::bind_front(&Journal::finish_sync, this, next, std::exchange(callers_, {})));
}

// A write that is neither in the queue nor in this group has been done, or has failed.
std::shared_ptr<Journal::Sync> Journal::prepare_sync() {
  const auto is_queued = [this](const WriteQueue::Write& write) { return queue_.has(*write); };
  auto next = std::make_shared<Sync>();
  next->group = std::exchange(group_, {});
  std::ranges::copy_if(std::exchange(unlogged_, {}), std::back_inserter(next->retried), is_queued);
  next->keys = settings_.encryption.all();
  next->newest = newest_;
  next->on_disk = on_disk_;
  const Group& group = next->group;
  next->oldest_needed =
      std::min(queue_.oldest(), group.writes.empty() ? INT64_MAX : group.writes[0]->number);
  next->ends_all = group.writes.empty() && !queue_.empty() &&
                   group.finished.size() == queue_.size() &&
                   std::ranges::all_of(group.finished, is_queued);
  return next;
}

void Journal::finish_sync(const std::shared_ptr<Sync>& sync, const std::vector<Done>& callers,
                          const std::string& error) {
  is_syncing_ = is_emptying_ = false;
  on_disk_ = sync->on_disk;
  unsynced_bytes_ -= sync->group.bytes;
  const std::string& trouble = error.empty() ? sync->retry_error : error;
  if (std::exchange(trouble_, trouble) != trouble && !trouble.empty())
    log::error("write_behind: " + trouble);

  for (const WriteQueue::Write& write : sync->group.finished) queue_.confirm(*write);
  for (const Done& done : callers) done(error);
  note_outcome(sync->retried, sync->retried_positions);
  note_outcome(sync->group.writes, sync->positions);

  // With no write to save, a retry is only a trial of the disk, and can wait longer each time.
  const bool is_trial = !trouble_.empty() && unlogged_.empty();
  retry_pause_ =
      std::clamp(is_trial ? 2 * retry_pause_ : Duration(), shortest_pause, longest_pause);
  if (is_trial || !unlogged_.empty()) retry_timer_.start(retry_pause_);
  if (!callers_.empty()) loop_.defer(starter_);
  loop_.wake(waiting_);
}

void Journal::note_outcome(const Writes& writes,
                           const std::vector<WriteQueue::Position>& positions) {
  for (std::size_t i = 0; i < writes.size(); ++i) {
    if (!positions.empty()) {
      queue_.note_logged(*writes[i], positions[i]);
    } else if (queue_.has(*writes[i])) {
      unlogged_.push_back(writes[i]);
    }
  }
}

}  // namespace nearside::durable
