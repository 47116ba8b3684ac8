#include "refused_writes.hpp"

#include <fcntl.h>

#include <fmt/format.h>

#include "nearside/base/hash.hpp"
#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/codec/envelope.hpp"
#include "nearside/codec/record.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/store/file.hpp"

namespace nearside::durable {
namespace {

using Path = std::filesystem::path;

constexpr std::string_view envelope_name = "refused write 1";

struct Stored {
  std::string error;
  std::string write;  // as a record of the log
};

QueuedWrite write_in(std::string_view record) {
  auto content = read_record(record);
  auto* write = std::get_if<QueuedWrite>(&content);
  if (write == nullptr) throw codec::Unreadable("it is damaged");
  return std::move(*write);
}

Stored read_stored(net::Disk& disk, const Path& path, const codec::Keys& keys) {
  const store::File file(disk, path, O_RDONLY);
  const std::string bytes = codec::open(envelope_name, file.read(0, file.size()), keys, UINT32_MAX);
  codec::Record record(bytes);
  return {std::string(record.bytes()), std::string(record.bytes())};
}

void write_stored(net::Disk& disk, const Path& path, const Stored& stored,
                  const codec::Keys& keys) {
  const store::File file(disk, Path(path).replace_filename("refused.new"),
                         O_WRONLY | O_CREAT | O_TRUNC);
  const std::vector<codec::Item> items{stored.error, stored.write};
  file.write(0, codec::seal(envelope_name, codec::pack(items), config::Compression::none, keys));
  file.sync();
  disk.rename(file.path(), path);
  store::sync_directory(disk, path.parent_path());
}

std::string remove_stored(net::Disk& disk, const Path& path) {
  disk.remove(path);
  store::sync_directory(disk, path.parent_path());
  return {};
}

std::size_t memory_for(const Name& name, const RefusedWrites::Refusal& refusal) {
  return 160 + name.second.size() + refusal.error.size();
}

}  // namespace

bool is_refusal_for_good(std::string_view error) {
  return resp::is_lack_of_rights(error) || error.find("WRONGTYPE") != std::string_view::npos ||
         error.find("CROSSSLOT") != std::string_view::npos;
}

RefusedWrites::RefusedWrites(net::Loop& loop, const config::Settings& settings,
                             const store::Allowances& allowances)
    : disk_(loop.runtime().disk()), settings_(settings), allowances_(allowances), worker_(loop) {
  for (const Path& file : disk_.list(settings.write_behind.directory)) {
    if (!file.filename().string().starts_with("refused-")) continue;
    try {
      Stored stored = read_stored(disk_, file, settings.encryption.all());
      const QueuedWrite write = write_in(stored.write);
      list(write.name, {std::move(stored.error), write.cost()});
    } catch (const codec::Unreadable& error) {
      throw std::runtime_error(fmt::format(
          "cannot read {}: {}. The file is kept; to start without its write, move it away",
          printable(file.string()), error.what()));
    }
  }
  if (!all_.empty())
    log::warning(fmt::format("{} refused writes are set aside; see CACHE.QUEUE", all_.size()));
}

Path RefusedWrites::path_of(const Name& name) const {
  return Path(settings_.write_behind.directory) /
         fmt::format("refused-{}-{:016x}.v1", name.first, checksum(name.second));
}

void RefusedWrites::list(const Name& name, Refusal refusal) {
  unlist(name);
  bytes_ += refusal.cost;
  memory_ += memory_for(name, refusal);
  all_.emplace(name, std::move(refusal));
}

bool RefusedWrites::unlist(const Name& name) {
  const auto listed = all_.extract(name);
  if (!listed) return false;
  bytes_ -= listed.mapped().cost;
  memory_ -= memory_for(listed.key(), listed.mapped());
  return true;
}

net::Async<> RefusedWrites::add(net::Sleeper& sleeper, QueuedWrite write, std::string error) {
  if (memory_ >= allowances_.small_index())
    throw std::runtime_error(
        "Redis refused a write, and limits.memory allows no more to be set aside; see CACHE.QUEUE");
  // It is listed first, so that a later write of its key removes the file that is being made.
  list(write.name, {error, write.cost()});
  const std::function<std::string()> work = [&disk = disk_, path = path_of(write.name),
                                             stored = Stored{error, write_record(write)},
                                             keys = settings_.encryption.all()] {
    write_stored(disk, path, stored, keys);
    return std::string();
  };
  try {
    co_await worker_.run(sleeper, work);
  } catch (const std::runtime_error&) {
    unlist(write.name);
    throw;
  }
  log::warning(
      fmt::format("Redis refused the queued write of '{}' in database {}, which is set "
                  "aside; see CACHE.QUEUE: {}",
                  printable(write.name.second.substr(0, 200)), write.name.first, printable(error)));
}

net::Async<QueuedWrite> RefusedWrites::read(net::Sleeper& sleeper, Name name) {
  const std::function<std::string()> work = [&disk = disk_, path = path_of(name),
                                             keys = settings_.encryption.all()] {
    return read_stored(disk, path, keys).write;
  };
  const std::string record = co_await worker_.run(sleeper, work);
  co_return write_in(record);
}

net::Async<> RefusedWrites::remove(net::Sleeper& sleeper, Name name) {
  if (!unlist(name)) co_return;
  const std::function<std::string()> work =
      std::bind_front(remove_stored, std::ref(disk_), path_of(name));
  co_await worker_.run(sleeper, work);
}

void RefusedWrites::remove_soon(const Name& name) {
  if (!unlist(name)) return;
  worker_.post(std::bind_front(remove_stored, std::ref(disk_), path_of(name)),
               [](const std::string& error) {
                 if (!error.empty()) log::error("write_behind: " + error);
               });
}

}  // namespace nearside::durable
