// A disk in memory, which can fill up and lose its power.
#pragma once

#include <functional>
#include <map>
#include <set>

#include "nearside/net/disk.hpp"
#include "simulator/random.hpp"

namespace nearside::sim {

class Disk final : public net::Disk {
 public:
  explicit Disk(Random random) : random_(random) {}

  std::unique_ptr<File> open(const Path& path, int flags) override;
  bool make_directories(const Path& path) override;
  bool exists(const Path& path) override;
  std::vector<Path> list(const Path& directory) override;
  void rename(const Path& from, const Path& to) override;
  void remove(const Path& path) override;
  std::uint64_t free_space(const Path& directory) override;

  std::uint64_t used() const;
  std::uint64_t capacity = 1 << 30;

  // Of what was not synced, each file keeps the first few changes, the last of them perhaps torn.
  // A directory keeps all its changes or none. Every call then fails until power_on().
  void cut_power();
  void cut_off() { is_on_ = false; }  // the same, but nothing is lost
  void power_on() { is_on_ = true; }
  // Calls the function once, just before so many more changes and syncs would be done.
  void interrupt(std::size_t steps, std::function<void()> then);

 private:
  class OpenFile;
  struct Change {
    std::uint64_t offset;  // for a truncation, the new size
    std::string bytes;     // empty for a truncation
  };
  struct Inode {
    std::string content;
    std::string synced;
    std::vector<Change> unsynced;
    bool is_locked = false;
  };
  using Names = std::map<Path, std::shared_ptr<Inode>>;

  static void apply(const Change& change, std::string& content);
  void check_power() const;
  void take_step();
  void sync_names(const Path& directory);

  Random random_;
  std::set<Path> directories_{"/"};
  Names names_;
  Names synced_names_;
  bool is_on_ = true;
  std::size_t steps_left_ = 0;
  std::function<void()> interruption_;
};

}  // namespace nearside::sim
