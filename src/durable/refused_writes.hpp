// Queued writes that Redis has refused for good. Each is a file beside the log, so that it holds
// nothing else up. Only names and errors are in memory. docs/storage.md gives the format.
#pragma once

#include <filesystem>
#include <map>

#include "nearside/config/settings.hpp"
#include "nearside/net/worker.hpp"
#include "nearside/store/allowances.hpp"
#include "queued_write.hpp"

namespace nearside::durable {

// Whether sending the same write again would only get the same error.
bool is_refusal_for_good(std::string_view error);

class RefusedWrites {
 public:
  struct Refusal {
    std::string error;
    std::size_t cost = 0;  // of the write
  };

  // Throws std::runtime_error, naming the file, if one cannot be read.
  RefusedWrites(net::Loop& loop, const config::Settings& settings,
                const store::Allowances& allowances);

  const std::map<Name, Refusal>& all() const { return all_; }
  bool contains(const Name& name) const { return all_.contains(name); }
  std::size_t bytes() const { return bytes_; }  // towards write_behind.max_size
  std::size_t memory() const { return memory_; }

  // These return when the disk has done it, and throw std::runtime_error if it cannot. add() also
  // throws when the names have used up their share of memory.
  net::Async<> add(net::Sleeper& sleeper, QueuedWrite write, std::string error);
  net::Async<QueuedWrite> read(net::Sleeper& sleeper, Name name);
  net::Async<> remove(net::Sleeper& sleeper, Name name);

  void remove_soon(const Name& name);

 private:
  std::filesystem::path path_of(const Name& name) const;
  void list(const Name& name, Refusal refusal);
  bool unlist(const Name& name);  // false if it was not listed

  net::Disk& disk_;
  const config::Settings& settings_;
  const store::Allowances& allowances_;
  std::map<Name, Refusal> all_;
  std::size_t bytes_ = 0;
  std::size_t memory_ = 0;
  net::Worker worker_;
};

}  // namespace nearside::durable
