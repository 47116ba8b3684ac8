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
  // Gives `replay` each record, oldest first, and drops a torn tail. Throws if the directory is in
  // use, or at any other damage; the files are then left as they are.
  WriteLog(const std::filesystem::path& directory, std::size_t file_size, const codec::Keys& keys,
           const std::function<void(std::string_view record)>& replay);

  // Writes are numbered by the caller. `newest` is the highest so far. If this throws, none of the
  // records is in the log.
  void append(const std::vector<std::string>& records, std::int64_t newest,
              const codec::Keys& keys);

  void note_replayed(std::int64_t newest);

  // Deletes the files whose writes all have lower numbers; with `even_last`, the newest too.
  void trim(std::int64_t oldest_needed, bool even_last);

  void clear();  // when every write is done

  std::uint64_t size() const;

 private:
  struct Part {
    std::filesystem::path path;
    std::uint64_t size = 0;
    std::int64_t newest = 0;
  };

  static void read(Part& part, bool is_last, const codec::Keys& keys,
                   const std::function<void(std::string_view)>& replay);

  std::filesystem::path directory_;
  std::size_t file_size_;
  File lock_;
  std::deque<Part> parts_;
  std::optional<File> open_;  // the last part
  codec::Keys keys_of_open_;  // a part has one key, so that it can go when that key is retired
  std::uint64_t next_number_ = 1;
};

}  // namespace nearside::store
