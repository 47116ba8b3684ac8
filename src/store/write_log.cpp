#include "nearside/store/write_log.hpp"

#include <fcntl.h>

#include <algorithm>
#include <map>

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"

namespace nearside::store {
namespace {

constexpr std::string_view log_suffix = ".v1.log";
constexpr std::string_view log_name = "write log 1";

bool is_blank(std::string_view bytes) {
  return bytes.find_first_not_of('\0') == std::string_view::npos;
}

// A crash leaves a prefix of the last append, or zeros where its blocks had not been written yet.
bool is_torn(std::string_view rest) {
  constexpr std::size_t mark = 9;
  const auto size = parse_frame_head(rest.substr(0, frame_head_size));
  if (!size) return is_blank(rest.substr(std::min(rest.size(), frame_head_size - 1)));
  return rest.size() < frame_head_size + *size ||
         is_blank(rest.substr(frame_head_size + *size - std::min(*size, mark)));
}

}  // namespace

WriteLog::WriteLog(const std::filesystem::path& directory, std::size_t file_size,
                   const codec::Keys& keys, const std::function<void(std::string_view)>& replay)
    : directory_(directory), file_size_(file_size), lock_(File::lock(directory, "writes.lock")) {
  // Room comes back a file at a time, so even a small disk must hold several.
  const std::size_t available = std::filesystem::space(directory).available;
  file_size_ = std::min(file_size_, std::max<std::size_t>(available / 16, 64 << 10));
  std::map<std::int64_t, std::filesystem::path> found;
  for (const auto& file : std::filesystem::directory_iterator(directory)) {
    const std::string name = file.path().filename();
    if (!name.starts_with("writes-") || !name.ends_with(".log")) continue;
    const auto number = parse_integer(name.substr(7, name.find('.') - 7));
    if (!number || !name.ends_with(log_suffix))
      throw std::runtime_error(printable(file.path().string()) +
                               " is not in a format that this version reads");
    found[*number] = file.path();
  }
  for (const auto& [number, path] : found) {
    next_number_ = static_cast<std::uint64_t>(number) + 1;
    read(parts_.emplace_back(Part{path}), number == found.rbegin()->first, keys, replay);
  }
}

void WriteLog::read(Part& part, bool is_last, const codec::Keys& keys,
                    const std::function<void(std::string_view)>& replay) {
  const File file(part.path, O_RDWR);
  const std::string bytes = file.read(0, file.size());
  while (part.size < bytes.size()) {
    const std::string_view rest = std::string_view(bytes).substr(part.size);
    if (is_last && is_torn(rest)) {
      log::warning(fmt::format("dropping {} bytes of an unfinished write at the end of {}",
                               rest.size(), printable(part.path.string())));
      file.truncate(part.size);
      file.sync();
      return;
    }
    try {
      const auto size = parse_frame_head(rest.substr(0, frame_head_size));
      if (!size) throw codec::Unreadable("it is damaged");
      replay(codec::open(log_name, rest.substr(frame_head_size, *size), keys, UINT32_MAX));
      part.size += frame_head_size + *size;
    } catch (const codec::Unreadable& error) {
      throw std::runtime_error(fmt::format(
          "cannot read the record at byte {} of {}: {}. The file is kept; to start without its "
          "writes, move it away",
          part.size, printable(part.path.string()), error.what()));
    }
  }
}

void WriteLog::note_replayed(std::int64_t newest) {
  for (Part& part : parts_) part.newest = newest;
}

void WriteLog::append(const std::vector<std::string>& records, std::int64_t newest,
                      const codec::Keys& keys) {
  std::string bytes;
  for (const std::string& record : records)
    bytes += frame(codec::seal(log_name, record, config::Compression::none, keys));
  if (!open_ || parts_.back().size >= file_size_ || keys != keys_of_open_) {
    File next(directory_ / fmt::format("writes-{}{}", next_number_, log_suffix),
              O_WRONLY | O_CREAT | O_TRUNC);
    sync_directory(directory_);
    ++next_number_;
    parts_.push_back({next.path()});
    open_ = std::move(next);
    keys_of_open_ = keys;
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
  part.size += bytes.size();
  part.newest = newest;
}

// One at a time, since a later file may hold the word that an earlier one's write is done.
void WriteLog::trim(std::int64_t oldest_needed, bool even_last) {
  while (parts_.size() > (even_last ? 0U : 1U) && parts_.front().newest < oldest_needed) {
    if (parts_.size() == 1) open_.reset();
    std::filesystem::remove(parts_.front().path);
    sync_directory(directory_);
    parts_.pop_front();
  }
}

// The open file stays, which spares the next write a sync of the directory.
void WriteLog::clear() {
  trim(INT64_MAX, !open_);
  if (!open_) return;
  open_->truncate(0);
  open_->sync();
  parts_.back().size = 0;
}

std::uint64_t WriteLog::size() const {
  std::uint64_t bytes = 0;
  for (const Part& part : parts_) bytes += part.size;
  return bytes;
}

}  // namespace nearside::store
