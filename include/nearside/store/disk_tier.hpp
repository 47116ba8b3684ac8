// Entries that memory has evicted, in a ring on disk. The index is in memory and on the loop, so an
// invalidation takes effect at once; the file means nothing to another process. It keeps one entry
// for each key.
#pragma once

#include <deque>

#include <absl/container/flat_hash_map.h>

#include "nearside/cache/store.hpp"
#include "nearside/net/worker.hpp"
#include "nearside/store/allowances.hpp"
#include "nearside/store/file.hpp"

namespace nearside::store {

class DiskTier {
 public:
  // It gets an entry back, with the times that it had.
  using Restore = std::function<void(const cache::Key& key, const cache::Fill& fill)>;

  // Throws only if another process has the directory. Any other trouble turns the tier off.
  DiskTier(net::Loop& loop, const config::Settings& settings, const Allowances& allowances,
           Restore restore);

  void spill(const cache::Entry& entry);

  // False if it has no such entry, or too many reads under way. Otherwise the task runs when the
  // entry is restored, or lost.
  bool fetch(const cache::Key& key, Time now, net::Task& task);
  bool has(std::string_view name, cache::Scope scope) const;

  void erase(std::uint64_t name_hash) { index_.erase(name_hash); }
  void clear(std::optional<cache::Scope> scope);

  bool is_on() const { return file_ != nullptr; }
  std::size_t entries() const { return index_.size(); }
  std::size_t bytes() const { return order_.empty() ? 0 : head_ - order_.front().position; }
  std::size_t memory() const;

 private:
  struct Place {
    std::uint64_t position;  // bytes since the start; the ring takes it modulo its size
    std::uint64_t full_hash;
    Time filled;
    Time expires;
    std::uint32_t size;
    cache::Scope scope;
  };
  struct Spilled {
    std::uint64_t position;
    std::uint64_t name_hash;
  };

  const Place* find(std::uint64_t name_hash) const;
  std::size_t most_entries() const;
  void flush();
  void on_read(std::uint64_t name_hash, std::uint64_t position, std::string_view bytes);
  void turn_off(const std::string& error);

  net::Loop& loop_;
  const config::Settings& settings_;
  const Allowances& allowances_;
  const std::size_t ring_size_;
  Restore restore_;
  std::shared_ptr<File> file_;
  std::uint64_t head_ = 0;
  absl::flat_hash_map<std::uint64_t, Place> index_;  // by the hash of a name
  std::deque<Spilled> order_;
  std::map<cache::Scope, std::uint64_t> cleared_;  // what lies before these positions is gone
  std::uint64_t all_cleared_ = 0;
  std::vector<std::pair<std::uint64_t, std::string>> unwritten_;
  std::size_t unwritten_bytes_ = 0;                 // those with the worker too
  std::map<std::uint64_t, net::WaitList> readers_;  // by position
  std::size_t bytes_being_read_ = 0;
  net::Task flusher_;
  net::Worker worker_;
};

}  // namespace nearside::store
