#include "nearside/snapshot/snapshot_file.hpp"

#include <fcntl.h>

#include <utility>

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"

namespace nearside::snapshot {
namespace {

constexpr std::int64_t snapshot_version = 1;

std::string name_of_frame(std::size_t number) {
  return fmt::format("snapshot 1 frame {}", number);
}

// False for the last frame, which is empty.
bool visit_entries(const Frame& frame, std::string_view bytes, const SnapshotReader::Visit& visit) {
  codec::Record record(bytes);
  if (record.done()) return false;
  for (SavedEntry entry; !record.done();) {
    entry.user = record.bytes();
    entry.database = static_cast<int>(record.number());
    entry.request = record.bytes();
    entry.reply = record.bytes();
    entry.expires_ms = record.number();
    entry.known_ms = record.number();
    visit(frame, entry);
  }
  return true;
}

}  // namespace

SnapshotWriter::SnapshotWriter(net::Disk& disk, const std::filesystem::path& path, codec::Keys keys)
    : disk_(disk),
      path_(path),
      keys_(std::move(keys)),
      file_(store::File::lock(disk, std::filesystem::absolute(path).parent_path(),
                              path.filename().string() + ".new")) {
  file_.truncate(0);
  append(codec::pack({snapshot_version, unix_ms()}));
}

SnapshotWriter::~SnapshotWriter() {
  try {
    if (frames_ > 0) disk_.remove(file_.path());
  } catch (const std::runtime_error& error) {
    log::debug(printable(error.what()));
  }
}

void SnapshotWriter::append(std::string_view record) {
  const std::string bytes =
      store::frame(codec::seal(name_of_frame(frames_++), record, config::Compression::lz4, keys_));
  file_.write(std::exchange(size_, size_ + bytes.size()), bytes);
}

// Frames are small because serving one stale reply reads its whole frame.
void SnapshotWriter::add(const std::vector<SavedEntry>& entries) {
  constexpr std::size_t frame_size = 32 << 10;
  std::vector<codec::Item> items;
  std::size_t bytes = 0;
  for (const SavedEntry& entry : entries) {
    items.insert(items.end(), {entry.user, entry.database, entry.request, entry.reply,
                               entry.expires_ms, entry.known_ms});
    bytes += entry.size();
    if (bytes < frame_size && &entry != &entries.back()) continue;
    append(codec::pack(items));
    items.clear();
    bytes = 0;
  }
}

void SnapshotWriter::finish() {
  append(codec::pack({}));
  file_.sync();
  disk_.rename(file_.path(), path_);
  frames_ = 0;
  store::sync_directory(disk_, path_.parent_path());
}

SnapshotReader::SnapshotReader(net::Disk& disk, const std::filesystem::path& path, codec::Keys keys,
                               std::size_t largest_frame)
    : file_(disk, path, O_RDONLY),
      keys_(std::move(keys)),
      largest_frame_(std::min<std::size_t>(largest_frame, INT32_MAX)) {}

std::optional<std::string> SnapshotReader::open(const Frame& frame) const {
  if (store::read_frame_size(file_, frame.offset) > largest_frame_) return std::nullopt;
  try {
    return codec::open(name_of_frame(frame.number), store::read_frame(file_, frame.offset), keys_,
                       largest_frame_);
  } catch (const codec::Unreadable& error) {
    if (std::string_view(error.what()).starts_with("it would be larger")) return std::nullopt;
    throw;
  }
}

std::size_t SnapshotReader::scan(Duration max_age, const Visit& visit) const {
  Frame frame;
  const std::string first = open(frame).value_or("");
  codec::Record head(first);
  if (head.number() != snapshot_version)
    throw codec::Unreadable("it is from a later version of Nearside");
  if (head.number() < unix_ms() - max_age / std::chrono::milliseconds(1))
    throw codec::Unreadable("it is older than snapshot.max_age");

  for (std::size_t too_large = 0;;) {
    frame.offset += store::frame_head_size + store::read_frame_size(file_, frame.offset);
    ++frame.number;
    const auto bytes = open(frame);
    if (!bytes) {
      ++too_large;
    } else if (!visit_entries(frame, *bytes, visit)) {
      return too_large;
    }
  }
}

void SnapshotReader::read(const Frame& frame, const Visit& visit) const {
  visit_entries(frame, open(frame).value_or(""), visit);
}

}  // namespace nearside::snapshot
