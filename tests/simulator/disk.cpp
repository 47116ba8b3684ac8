#include "simulator/disk.hpp"

#include <fcntl.h>

#include <system_error>
#include <utility>

namespace nearside::sim {
namespace {

[[noreturn]] void fail_with(int error) {
  throw std::system_error(error, std::generic_category());
}

}  // namespace

class Disk::OpenFile final : public File {
 public:
  // A directory has no inode.
  OpenFile(Disk& disk, Path path, std::shared_ptr<Inode> inode)
      : disk_(disk), path_(std::move(path)), inode_(std::move(inode)) {}
  OpenFile(const OpenFile&) = delete;
  OpenFile& operator=(const OpenFile&) = delete;
  ~OpenFile() override {
    if (has_lock_) inode_->is_locked = false;
  }

  std::uint64_t size() override { return inode_->content.size(); }

  std::string read(std::uint64_t offset, std::size_t count) override {
    disk_.check_power();
    return inode_->content.substr(std::min(offset, size()), count);
  }

  void write(std::uint64_t offset, std::string_view bytes) override {
    disk_.take_step();
    const std::uint64_t end = size() + disk_.free_space("/");
    const std::string_view fitting = bytes.substr(0, end - std::min(end, offset));
    if (!fitting.empty()) change({offset, std::string(fitting)});
    if (fitting.size() < bytes.size()) fail_with(ENOSPC);
  }

  void truncate(std::uint64_t new_size) override {
    disk_.take_step();
    change({new_size, ""});
  }

  void sync() override {
    disk_.take_step();
    if (!inode_) return disk_.sync_names(path_);
    for (const Change& each : std::exchange(inode_->unsynced, {})) apply(each, inode_->synced);
  }

  bool try_lock() override { return has_lock_ = !std::exchange(inode_->is_locked, true); }

 private:
  void change(Change made) {
    apply(made, inode_->content);
    inode_->unsynced.push_back(std::move(made));
  }

  Disk& disk_;
  Path path_;
  std::shared_ptr<Inode> inode_;
  bool has_lock_ = false;
};

void Disk::apply(const Change& change, std::string& content) {
  const std::size_t end = change.offset + change.bytes.size();
  content.resize(change.bytes.empty() ? end : std::max(end, content.size()));
  content.replace(change.offset, change.bytes.size(), change.bytes);
}

std::unique_ptr<Disk::File> Disk::open(const Path& path, int flags) {
  check_power();
  if ((flags & O_DIRECTORY) != 0) return std::make_unique<OpenFile>(*this, path, nullptr);
  if (!names_.contains(path)) {
    if ((flags & O_CREAT) == 0 || !directories_.contains(path.parent_path())) fail_with(ENOENT);
    names_[path] = std::make_shared<Inode>();
  }
  auto file = std::make_unique<OpenFile>(*this, path, names_[path]);
  if ((flags & O_TRUNC) != 0) file->truncate(0);
  return file;
}

bool Disk::make_directories(const Path& path) {
  return directories_.insert(path).second;
}

bool Disk::exists(const Path& path) {
  return names_.contains(path) || directories_.contains(path);
}

std::vector<Disk::Path> Disk::list(const Path& directory) {
  std::vector<Path> found;
  for (const auto& [path, inode] : names_) {
    if (path.parent_path() == directory) found.push_back(path);
  }
  return found;
}

void Disk::rename(const Path& from, const Path& to) {
  take_step();
  const auto moved = names_.extract(from);
  if (!moved) fail_with(ENOENT);
  names_[to] = moved.mapped();
}

void Disk::remove(const Path& path) {
  take_step();
  names_.erase(path);
}

std::uint64_t Disk::free_space(const Path& /*directory*/) {
  return capacity - std::min(capacity, used());
}

std::uint64_t Disk::used() const {
  std::uint64_t bytes = 0;
  for (const auto& [path, inode] : names_) bytes += inode->content.size();
  return bytes;
}

void Disk::sync_names(const Path& directory) {
  const auto is_inside = [&](const auto& item) { return item.first.parent_path() == directory; };
  std::erase_if(synced_names_, is_inside);
  std::ranges::copy_if(names_, std::inserter(synced_names_, synced_names_.end()), is_inside);
}

void Disk::cut_power() {
  is_on_ = false;
  for (const Path& directory : directories_) {
    if (random_.one_in(2)) sync_names(directory);
  }
  names_ = synced_names_;
  for (const auto& [path, inode] : names_) {
    std::vector<Change> kept = std::exchange(inode->unsynced, {});
    kept.resize(random_.below(kept.size() + 1));
    if (!kept.empty() && !kept.back().bytes.empty() && random_.one_in(2)) {
      std::string& torn = kept.back().bytes;
      const std::size_t size = torn.size();
      torn.resize(1 + random_.below(size));
      if (random_.one_in(2)) torn.resize(size);  // the file had grown, but its blocks are blank
    }
    for (const Change& change : kept) apply(change, inode->synced);
    inode->content = inode->synced;
  }
}

void Disk::interrupt(std::size_t steps, std::function<void()> then) {
  steps_left_ = steps;
  interruption_ = std::move(then);
}

void Disk::check_power() const {
  if (!is_on_) fail_with(EIO);
}

void Disk::take_step() {
  if (interruption_ && steps_left_-- == 0) std::exchange(interruption_, nullptr)();
  check_power();
}

}  // namespace nearside::sim
