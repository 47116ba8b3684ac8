// The snapshot's file. Its calls block, and throw std::runtime_error. docs/storage.md gives the
// format.
#pragma once

#include <functional>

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

  std::size_t size() const { return user.size() + request.size() + reply.size(); }
};

// Writes beside the file, which finish() replaces in one step.
class SnapshotWriter {
 public:
  SnapshotWriter(net::Disk& disk, const std::filesystem::path& path, codec::Keys keys);
  SnapshotWriter(const SnapshotWriter&) = delete;
  SnapshotWriter& operator=(const SnapshotWriter&) = delete;
  ~SnapshotWriter();

  void add(const std::vector<SavedEntry>& entries);  // in small frames
  void finish();

 private:
  void append(std::string_view record);

  net::Disk& disk_;
  std::filesystem::path path_;
  codec::Keys keys_;
  store::File file_;
  std::uint64_t size_ = 0;
  std::size_t frames_ = 0;
};

struct Frame {
  std::uint64_t offset = 0;
  std::size_t number = 0;
};

// Reads one frame at a time. It keeps the file open, so a newer snapshot does not disturb it.
class SnapshotReader {
 public:
  using Visit = std::function<void(const Frame& frame, const SavedEntry& entry)>;

  SnapshotReader(net::Disk& disk, const std::filesystem::path& path, codec::Keys keys,
                 std::size_t largest_frame);

  // Checks the whole file, and visits its entries. It passes over the frames that are larger than
  // `largest_frame`, and gives their number.
  std::size_t scan(Duration max_age, const Visit& visit) const;

  void read(const Frame& frame, const Visit& visit) const;  // one that scan() has visited

 private:
  std::optional<std::string> open(const Frame& frame) const;  // nothing if it is too large

  store::File file_;
  codec::Keys keys_;
  std::size_t largest_frame_;
};

}  // namespace nearside::snapshot
