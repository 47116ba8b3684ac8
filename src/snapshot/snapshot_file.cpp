#include "nearside/snapshot/snapshot_file.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <fmt/format.h>

namespace nearside::snapshot {
namespace {

constexpr std::int64_t snapshot_version = 1;

std::string name_of_frame(std::size_t number) {
  return fmt::format("snapshot 1 frame {}", number);
}

}  // namespace

SnapshotWriter::SnapshotWriter(const std::filesystem::path& path, codec::Keys keys)
    : path_(path),
      keys_(std::move(keys)),
      file_(store::File::lock(std::filesystem::absolute(path).parent_path(),
                              path.filename().string() + ".new")) {
  file_.truncate(0);
  append(codec::pack({snapshot_version, unix_ms()}));
}

SnapshotWriter::~SnapshotWriter() {
  if (frames_ > 0) unlink(file_.path().c_str());
}

void SnapshotWriter::append(std::string_view record) {
  const std::string bytes =
      store::frame(codec::seal(name_of_frame(frames_++), record, config::Compression::lz4, keys_));
  file_.write(std::exchange(size_, size_ + bytes.size()), bytes);
}

void SnapshotWriter::add(const std::vector<SavedEntry>& entries) {
  std::vector<codec::Item> items;
  for (const SavedEntry& entry : entries)
    items.insert(items.end(), {entry.user, entry.database, entry.request, entry.reply,
                               entry.expires_ms, entry.known_ms});
  if (!items.empty()) append(codec::pack(items));
}

void SnapshotWriter::finish() {
  append(codec::pack({}));
  file_.sync();
  std::filesystem::rename(file_.path(), path_);
  frames_ = 0;
  store::sync_directory(path_.parent_path());
}

std::vector<SavedEntry> read_snapshot(const std::filesystem::path& path, const codec::Keys& keys,
                                      Duration max_age, std::size_t most_bytes) {
  const store::File file(path, O_RDONLY);
  std::uint64_t offset = 0;
  std::size_t frames = 0;
  const auto next_frame = [&] {
    const auto size = store::parse_frame_head(file.read(offset, store::frame_head_size));
    if (!size || *size > file.size()) throw codec::Unreadable("it is damaged or cut short");
    offset += store::frame_head_size + *size;
    return codec::open(name_of_frame(frames++), file.read(offset - *size, *size), keys, INT32_MAX);
  };

  std::string bytes = next_frame();
  codec::Record head(bytes);
  if (head.number() != snapshot_version)
    throw codec::Unreadable("it is from a later version of Nearside");
  if (head.number() < unix_ms() - max_age / std::chrono::milliseconds(1))
    throw codec::Unreadable("it is older than snapshot.max_age");

  std::vector<SavedEntry> entries;
  for (std::size_t held = 0;; held += bytes.size()) {
    bytes = next_frame();
    codec::Record record(bytes);
    if (record.done()) return entries;
    while (!record.done() && held < most_bytes) {
      entries.push_back({std::string(record.bytes()), static_cast<int>(record.number()),
                         std::string(record.bytes()), std::string(record.bytes()), record.number(),
                         record.number()});
    }
  }
}

}  // namespace nearside::snapshot
