#include "nearside/store/write_log.hpp"

#include <fcntl.h>

#include <algorithm>
#include <map>

#include <fmt/format.h>

#include "nearside/base/hash.hpp"
#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"

namespace nearside::store {
namespace {

constexpr std::string_view log_suffix = ".v1.log";
constexpr std::string_view log_name = "write log 1";

bool is_blank_from(const File& file, std::uint64_t offset) {
  constexpr std::size_t step = 64 << 10;
  for (;; offset += step) {
    const std::string bytes = file.read(offset, step);
    if (bytes.find_first_not_of('\0') != std::string::npos) return false;
    if (bytes.size() < step) return true;
  }
}

// A crash leaves a prefix of the last append, or zeros where its blocks had not been written yet.
bool is_torn(const File& file, std::uint64_t offset) {
  constexpr std::size_t mark = 9;
  const auto size = parse_frame_head(file.read(offset, frame_head_size));
  if (!size) return is_blank_from(file, offset + frame_head_size - 1);
  const std::uint64_t end = offset + frame_head_size + *size;
  return file.size() < end || is_blank_from(file, end - std::min(*size, mark));
}

std::string describe_damage(const File& file, std::uint64_t offset, const std::exception& error) {
  return fmt::format("cannot read the record at byte {} of {}: {}", offset,
                     printable(file.path().string()), error.what());
}

}  // namespace

WriteLog::WriteLog(net::Disk& disk, const std::filesystem::path& directory, std::size_t file_size,
                   const codec::Keys& keys, std::string_view user, const Replay& replay)
    : disk_(disk),
      directory_(directory),
      file_size_(file_size),
      lock_(File::lock(disk, directory, "writes.lock")),
      user_mark_(fmt::format("1 {:016x}\n", checksum(user))),
      has_one_user_(lock_.read(0, user_mark_.size() + 1) == user_mark_) {
  // Room comes back a file at a time, so even a small disk must hold several.
  file_size_ = std::min(file_size_, std::max<std::size_t>(free_space() / 16, 64 << 10));
  std::map<std::int64_t, std::filesystem::path> found;
  for (const std::filesystem::path& file : disk.list(directory)) {
    const std::string name = file.filename();
    if (!name.starts_with("writes-") || !name.ends_with(".log")) continue;
    const auto number = parse_integer(name.substr(7, name.find('.') - 7));
    if (!number || !name.ends_with(log_suffix))
      throw std::runtime_error(printable(file.string()) +
                               " is not in a format that this version reads");
    found[*number] = file;
  }
  for (const auto& [number, path] : found) {
    next_number_ = static_cast<std::uint64_t>(number) + 1;
    replay_part(parts_.emplace_back(Part{path, keys, end_}), number == found.rbegin()->first,
                replay);
  }
  if (!has_one_user_) lock_.truncate(0);
  lock_.sync();
  sync_directory(disk, directory);
}

void WriteLog::replay_part(Part& part, bool is_last, const Replay& replay) {
  const File file(disk_, part.path, O_RDWR);
  for (const std::uint64_t size = file.size(); part.size < size;) {
    try {
      const std::string content = read_frame(file, part.size);
      part.newest = replay(codec::open(log_name, content, part.keys, UINT32_MAX), end_);
      part.size += frame_head_size + content.size();
      end_ = part.start + part.size;
    } catch (const codec::Unreadable& error) {
      if (!is_last || !is_torn(file, part.size))
        throw std::runtime_error(describe_damage(file, part.size, error) +
                                 ". The file is kept; to start without its writes, move it away");
      log::warning(fmt::format("dropping {} bytes of an unfinished write at the end of {}",
                               size - part.size, printable(part.path.string())));
      file.truncate(part.size);
      break;
    }
  }
  // A process that was killed leaves changes that can be read, but that a power cut would undo.
  file.sync();
}

std::vector<WriteLog::Position> WriteLog::append(const std::vector<std::string>& records,
                                                 std::int64_t newest, const codec::Keys& keys) {
  std::size_t most_bytes = 0;
  for (const std::string& record : records)
    most_bytes += frame_head_size + record.size() + codec::most_overhead;
  std::string bytes;
  bytes.reserve(most_bytes);
  std::vector<Position> positions;
  for (const std::string& record : records) {
    positions.push_back(end_ + bytes.size());
    bytes += frame(codec::seal(log_name, record, config::Compression::none, keys));
  }
  failed_size_ = bytes.size();
  if (!open_ || parts_.back().size >= file_size_ || keys != parts_.back().keys) {
    File next(disk_, directory_ / fmt::format("writes-{}{}", next_number_, log_suffix),
              O_WRONLY | O_CREAT | O_TRUNC);
    sync_directory(disk_, directory_);
    ++next_number_;
    parts_.push_back({next.path(), keys, end_});
    open_ = std::move(next);
  }

  Part& part = parts_.back();
  try {
    open_->write(part.size, bytes);
    open_->sync();
  } catch (const std::runtime_error&) {
    open_->truncate(part.size);
    open_->sync();
    throw;
  }
  failed_size_ = 0;
  part.size += bytes.size();
  part.newest = newest;
  end_ += bytes.size();
  return positions;
}

void WriteLog::retry_if_failed() {
  if (failed_size_ == 0) return;
  const File trial(disk_, directory_ / "writes.trial", O_WRONLY | O_CREAT | O_TRUNC);
  disk_.remove(trial.path());
  trial.write(0, std::string(failed_size_, 'x'));
  trial.sync();
  failed_size_ = 0;
}

std::string WriteLog::read(Position position) {
  const auto behind = std::ranges::upper_bound(parts_, position, {}, &Part::start);
  if (behind == parts_.begin()) throw std::runtime_error("the record is no longer in the log");
  const Part& part = *std::prev(behind);
  if (!reading_ || reading_->path() != part.path) reading_ = File(disk_, part.path, O_RDONLY);
  const std::uint64_t offset = position - part.start;
  try {
    return codec::open(log_name, read_frame(*reading_, offset), part.keys, UINT32_MAX);
  } catch (const codec::Unreadable& error) {
    throw std::runtime_error(describe_damage(*reading_, offset, error));
  }
}

// One at a time, since a later file may hold the word that an earlier one's write is done.
void WriteLog::trim(std::int64_t oldest_needed, bool even_last) {
  while (parts_.size() > (even_last ? 0U : 1U) && parts_.front().newest < oldest_needed) {
    if (parts_.size() == 1) open_.reset();
    reading_.reset();  // or the disk would not get its room back
    disk_.remove(parts_.front().path);
    sync_directory(disk_, directory_);
    parts_.pop_front();
  }
}

// The open file stays, which spares the next write a sync of the directory.
void WriteLog::clear() {
  trim(INT64_MAX, !open_);
  if (open_) {
    open_->truncate(0);
    parts_.back().start = end_;
    parts_.back().size = 0;
    open_->sync();
  }
  if (!has_one_user_) record_user();
}

// A full disk must not fail the caller. Without the mark, the next start only takes more care.
void WriteLog::record_user() {
  try {
    lock_.write(0, user_mark_);
    lock_.sync();
    has_one_user_ = true;
  } catch (const std::runtime_error& error) {
    log::debug(std::string("write_behind: ") + error.what());
  }
}

std::uint64_t WriteLog::free_space() const {
  return disk_.free_space(directory_);
}

std::uint64_t WriteLog::size() const {
  std::uint64_t bytes = 0;
  for (const Part& part : parts_) bytes += part.size;
  return bytes;
}

}  // namespace nearside::store
