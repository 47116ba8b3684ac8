#include "nearside/coherence/housekeeper.hpp"

#include <fmt/format.h>

#include "nearside/base/log.hpp"

namespace nearside::core {

using namespace std::chrono_literals;

std::size_t ceiling_for(const net::Cgroup::Room& room, std::size_t held) {
  // For buffers, and for whatever else in the group grows between two looks.
  const std::int64_t reserve = std::clamp<std::int64_t>(room.limit / 8, 4 << 20, 256 << 20);
  return static_cast<std::size_t>(
      std::max<std::int64_t>(0, static_cast<std::int64_t>(held) + room.free - reserve));
}

Housekeeper::Housekeeper(net::Loop& loop, cache::Store& store, const upstream::Topology& topology)
    : loop_(loop),
      store_(store),
      topology_(topology),
      task_([this] { work(); }),
      timer_(loop, [this] { on_tick(); }) {
  timer_.start(0s);
}

void Housekeeper::on_tick() {
  log::report_repeats();
  fit_cgroup();
  work();
  timer_.start(100ms);
}

void Housekeeper::work() {
  store_.tend(read_clock(), [this](const cache::Entry& entry) {
    return topology_.has_moves_since(entry.filled) && (entry.scope() & cache::local_bit) == 0 &&
           topology_.moved_since(topology_.slot_for(entry.name()), entry.filled);
  });
  if (store_.has_work()) loop_.yield(task_);
}

// The ceiling is set ahead of need, so fills cannot run past it between two looks.
void Housekeeper::fit_cgroup() {
  const Time now = read_clock();
  if (now < next_cgroup_check_) return;
  const auto room = cgroup_.room();
  const std::size_t ceiling = room ? ceiling_for(*room, store_.footprint()) : SIZE_MAX;
  store_.set_ceiling(ceiling);
  const bool is_near = room && room->free < room->limit / 2;
  next_cgroup_check_ = now + (is_near ? 0ms : 500ms);

  const bool binds = store_.budget() == ceiling;
  if (binds && !is_squeezed_) {
    log::warning(fmt::format(
        "the cgroup's memory limit of {} MiB leaves the cache {} MiB, less than cache.max_memory",
        room->limit >> 20, ceiling >> 20));
  }
  is_squeezed_ = binds || (is_squeezed_ && is_near);
}

}  // namespace nearside::core
