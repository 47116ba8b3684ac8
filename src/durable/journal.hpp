// The write log as the loop sees it. What is added while one sync runs goes into the next, so many
// writers share each.
#pragma once

#include "nearside/config/settings.hpp"
#include "nearside/net/worker.hpp"
#include "nearside/store/write_log.hpp"
#include "write_queue.hpp"

namespace nearside::durable {

class Journal {
 public:
  using Done = std::function<void(const std::string& error)>;

  // Puts the writes that are not yet done into the queue. Throws as WriteLog does.
  Journal(net::Loop& loop, const config::Settings& settings, WriteQueue& queue);
  Journal(const Journal&) = delete;
  Journal& operator=(const Journal&) = delete;
  ~Journal();  // it logs what it still has

  std::int64_t take_number() { return ++newest_; }
  std::int64_t newest() const { return newest_; }

  // `done` is called when the records are on disk, or cannot be.
  void add(const std::vector<WriteQueue::Write>& writes, Done done);

  // `is_all` says that the queue holds no others. The log is then emptied.
  void add_done(const std::vector<std::int64_t>& numbers, bool is_all, Done done);

  std::size_t bytes() const { return on_disk_ + unsynced_bytes_; }
  bool is_idle() const { return !is_syncing_ && group_.records.empty(); }
  const std::string& trouble() const { return trouble_; }  // with the latest sync
  void tidy() { loop_.defer(starter_); }

 private:
  struct Group {
    std::vector<std::string> records;
    std::vector<Done> callers;
    std::size_t bytes = 0;
    std::int64_t oldest = INT64_MAX;  // of its writes
    bool ends_all = false;
  };

  void push(std::string record);
  void sync();

  net::Loop& loop_;
  const config::Settings& settings_;
  const WriteQueue& queue_;
  std::int64_t newest_ = 0;
  std::shared_ptr<store::WriteLog> log_;
  Group group_;
  std::size_t on_disk_ = 0;
  std::size_t unsynced_bytes_ = 0;
  bool is_syncing_ = false;
  std::string trouble_;
  net::Task starter_;
  net::Worker worker_;
};

}  // namespace nearside::durable
