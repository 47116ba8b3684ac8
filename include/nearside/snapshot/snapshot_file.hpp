// The snapshot's file. Its calls block, and throw std::runtime_error. docs/storage.md gives the
// format.
#pragma once

#include "nearside/codec/envelope.hpp"
#include "nearside/store/file.hpp"

namespace nearside::snapshot {

struct SavedEntry {
  std::string user;  // empty without a login
  int database = 0;
  std::string request;
  std::string reply;
  std::int64_t expires_ms = 0;  // Unix time; 0 if it does not
  std::int64_t known_ms = 0;    // when it was last known to be right
};

// Writes beside the file, which finish() replaces in one step.
class SnapshotWriter {
 public:
  SnapshotWriter(const std::filesystem::path& path, codec::Keys keys);
  SnapshotWriter(const SnapshotWriter&) = delete;
  SnapshotWriter& operator=(const SnapshotWriter&) = delete;
  ~SnapshotWriter();

  void add(const std::vector<SavedEntry>& entries);
  void finish();

 private:
  void append(std::string_view record);

  std::filesystem::path path_;
  codec::Keys keys_;
  store::File file_;
  std::uint64_t size_ = 0;
  std::size_t frames_ = 0;
};

// It reads entries of up to about `most_bytes`, and checks the rest.
std::vector<SavedEntry> read_snapshot(const std::filesystem::path& path, const codec::Keys& keys,
                                      Duration max_age, std::size_t most_bytes);

}  // namespace nearside::snapshot
