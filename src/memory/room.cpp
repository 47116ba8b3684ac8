#include "nearside/memory/room.hpp"

#include <algorithm>

namespace nearside::memory {

void Room::look_at_cgroup() {
  const auto room = process_.cgroup_room();
  cgroup_limit_ = left_by_cgroup_ = SIZE_MAX;
  if (!room) return;
  cgroup_limit_ = static_cast<std::size_t>(room->limit);
  left_by_cgroup_ = static_cast<std::size_t>(std::clamp<std::int64_t>(
      room->free + static_cast<std::int64_t>(process_.resident()), 0, room->limit));
}

}  // namespace nearside::memory
