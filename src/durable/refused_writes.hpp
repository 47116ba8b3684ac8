// Queued writes that Redis has refused for good. Each is a file beside the log, so that it holds
// nothing else up. Only names and errors are in memory. docs/storage.md gives the format.
#pragma once

#include <filesystem>
#include <map>

#include "nearside/config/settings.hpp"
#include "nearside/net/worker.hpp"
#include "queued_write.hpp"

namespace nearside::durable {

// Whether sending the same write again would only get the same error.
bool is_refusal_for_good(std::string_view error);

class RefusedWrites {
 public:
  // Throws std::runtime_error, naming the file, if one cannot be read.
  RefusedWrites(net::Loop& loop, const config::Settings& settings);

  const std::map<Name, std::string>& errors() const { return errors_; }
  bool contains(const Name& name) const { return errors_.contains(name); }

  // These return when the disk has done it, and throw std::runtime_error if it cannot.
  net::Async<> add(net::Sleeper& sleeper, QueuedWrite write, std::string error);
  net::Async<QueuedWrite> read(net::Sleeper& sleeper, Name name);
  net::Async<> remove(net::Sleeper& sleeper, Name name);

  void remove_soon(const Name& name);

 private:
  std::filesystem::path path_of(const Name& name) const;

  const config::Settings& settings_;
  std::map<Name, std::string> errors_;
  net::Worker worker_;
};

}  // namespace nearside::durable
