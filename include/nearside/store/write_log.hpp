// The write-behind log: numbered files of records, each an envelope in a frame. One thread at a
// time may use it, and its calls block. docs/storage.md gives the format.
#pragma once

#include <deque>
#include <functional>

#include "nearside/codec/envelope.hpp"
#include "nearside/store/file.hpp"

namespace nearside::store {

class WriteLog {
 public:
  // Where a record is: the number of bytes that this process has seen in the log before it.
  using Position = std::uint64_t;

  // Writes are numbered by the caller. This gives the highest number so far.
  using Replay = std::function<std::int64_t(std::string_view record, Position position)>;

  // Gives `replay` each record, oldest first, drops a torn tail, and syncs the rest. Throws if the
  // directory is in use, or at any other damage; the files are then left as they are. `user` is the
  // user of Redis whose writes will be appended.
  WriteLog(net::Disk& disk, const std::filesystem::path& directory, std::size_t file_size,
           const codec::Keys& keys, std::string_view user, const Replay& replay);

  // `newest` is the highest number so far. If this throws, none of the records is in the log.
  std::vector<Position> append(const std::vector<std::string>& records, std::int64_t newest,
                               const codec::Keys& keys);

  // If the last append failed, it throws unless the disk now takes as many bytes.
  void retry_if_failed();

  // It uses the keys that the record was written or replayed with, even if they are retired.
  std::string read(Position position);

  // Deletes the files whose writes all have lower numbers; with `even_last`, the newest too.
  void trim(std::int64_t oldest_needed, bool even_last);

  void clear();  // when every write is done

  bool has_one_user() const { return has_one_user_; }  // all its writes are known to be `user`'s
  std::uint64_t size() const;
  std::uint64_t free_space() const;  // on its disk

 private:
  struct Part {
    std::filesystem::path path;
    codec::Keys keys;  // a part is sealed with one key, so that it can go when that key is retired
    Position start = 0;
    std::uint64_t size = 0;
    std::int64_t newest = 0;
  };

  void replay_part(Part& part, bool is_last, const Replay& replay);
  void record_user();

  net::Disk& disk_;
  std::filesystem::path directory_;
  std::size_t file_size_;
  std::size_t failed_size_ = 0;
  File lock_;
  std::string user_mark_;
  bool has_one_user_;
  std::deque<Part> parts_;
  std::optional<File> open_;     // the last part
  std::optional<File> reading_;  // the part that was last read from
  Position end_ = 0;
  std::uint64_t next_number_ = 1;
};

}  // namespace nearside::store
