// The write log as the loop sees it. What is added while one sync runs goes into the next, so many
// writers share each. One thread does all work on the log in order, so a record is read before
// any later trim can remove it.
#pragma once

#include "nearside/config/settings.hpp"
#include "nearside/net/worker.hpp"
#include "write_queue.hpp"

namespace nearside::durable {

class Journal {
 public:
  using Writes = std::vector<WriteQueue::Write>;
  using Done = std::function<void(const std::string& error)>;

  struct Loaded {
    Writes writes;
    std::string error;  // if some could not be read, and are left out
  };

  // Puts the writes that are not yet done into the queue. Throws as WriteLog does.
  Journal(net::Loop& loop, const config::Settings& settings, const store::Allowances& allowances,
          std::string_view user, WriteQueue& queue);
  Journal(const Journal&) = delete;
  Journal& operator=(const Journal&) = delete;
  ~Journal();  // it logs what it still has

  std::int64_t take_number() { return ++newest_; }
  std::int64_t newest() const { return newest_; }

  // `done` is called when the records are on disk, or cannot be. A write that is in the queue all
  // the same stays in memory, and is tried again.
  void add(const Writes& writes, Done done);

  // Redis has these writes. They leave the queue just before `done` is called, even if the log
  // could not be told: only an empty queue can free a full disk.
  void add_done(const Writes& writes, Done done);

  // Gives the entries' writes, at once if all are in memory. They must just have come from the
  // queue.
  void load(std::vector<WriteQueue::Entry> entries, std::function<void(Loaded)> done);

  // While one of these is false, a client should wait(), so that memory stays bounded.
  bool can_add() const { return unsynced_bytes_ < allowances_.buffer(); }
  bool can_load() const { return loading_bytes_ < allowances_.buffer() && !is_emptying_; }
  void wait(net::Task& task) { waiting_.add(task); }

  bool fits_on_disk(std::size_t more) const;
  std::size_t bytes() const { return on_disk_.size + unsynced_bytes_; }
  std::size_t memory() const { return unsynced_bytes_ + loading_bytes_; }
  bool is_idle() const { return !is_syncing_ && callers_.empty(); }
  const std::string& trouble() const { return trouble_; }  // with the latest sync
  void tidy() { loop_.defer(starter_); }

  // Whether the writes that were left from the last run are known to be this run's user's.
  bool has_same_user() const { return has_same_user_; }

 private:
  struct Group {
    Writes writes;
    Writes finished;
    std::size_t bytes = 0;
  };
  struct DiskUse {
    std::uint64_t size = 0;
    std::uint64_t free_space = 0;
  };
  struct Sync;

  std::int64_t replay(std::string_view bytes, WriteQueue::Position position);
  void sync();
  std::shared_ptr<Sync> prepare_sync();
  void finish_sync(const std::shared_ptr<Sync>& sync, const std::vector<Done>& callers,
                   const std::string& error);
  void note_outcome(const Writes& writes, const std::vector<WriteQueue::Position>& positions);

  net::Loop& loop_;
  const config::Settings& settings_;
  const store::Allowances& allowances_;
  WriteQueue& queue_;
  std::int64_t newest_ = 0;
  std::shared_ptr<store::WriteLog> log_;
  bool has_same_user_;
  Group group_;
  std::vector<Done> callers_;  // of that group
  Writes unlogged_;            // in the queue, though their append has failed
  DiskUse on_disk_;
  std::size_t unsynced_bytes_ = 0;
  std::size_t loading_bytes_ = 0;
  bool is_syncing_ = false;
  bool is_emptying_ = false;  // the queue's entries may no longer be in the log
  std::string trouble_;
  Duration retry_pause_{};
  net::WaitList waiting_;
  net::Task starter_;
  net::Timer retry_timer_;
  net::Worker worker_;
};

}  // namespace nearside::durable
