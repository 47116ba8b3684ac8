#include "nearside/memory/budget.hpp"

#include <fmt/format.h>

#include "nearside/base/buffer.hpp"
#include "nearside/base/log.hpp"
#include "nearside/base/recycler.hpp"
#include "nearside/net/runtime.hpp"

namespace nearside::memory {
namespace {

using namespace std::chrono_literals;

// Buffers of clients that read are freed well within this time.
constexpr Duration grow_after = 50ms;
constexpr Duration alarm_after = 1s;

std::size_t less(std::size_t from, std::size_t amount) {
  return from - std::min(from, amount);
}

}  // namespace

Budget::Budget(net::Loop& loop, const config::Settings& settings, Holders& holders,
               Figures& figures)
    : loop_(loop),
      settings_(settings),
      holders_(holders),
      figures_(figures),
      process_(loop.runtime().memory()),
      limit_figure_(figures, "memory_limit_bytes", "The limit on the process's memory, or 0.",
                    [this] { return shares_.is_limited() ? limit() : 0; }),

      cache_(figures, "memory_cache_bytes", "The cache.", [this] { return holders_.cache_size(); }),
      buffers_(figures, "memory_buffers_bytes", "Requests and replies on their way.",
               [] { return bytes_in_transit() + Buffer::spare_bytes(); }),
      other_(figures, "memory_other_bytes", "The program, connections and all else.",
             [this] { return unlisted(); }),
      waits_(figures, "memory_waits", "Requests and replies that waited for memory."),
      refusals_(figures, "memory_refusals", "Requests and replies that waited for it in vain."),
      waiting_figure_(figures, "memory_waiting", "Requests and replies that wait for memory now.",
                      [this] { return waiting_; }),
      stalled_(figures, "memory_stalled",
               "Memory for requests and replies is full, and nothing that waits for it has moved "
               "for a second.",
               [this] { return stuck_since() < read_clock() - alarm_after; }),
      task_([this] { tend(); }),
      timer_(loop, [this] { on_timer(); }) {
  read_limit();
  size_ = peak_size_ = goal_ = shares_.buffers();
  least_other_ = trimmed_to_ = process_.resident();
  timer_.start(0s);
}

std::size_t Budget::unlisted() const {
  std::size_t bytes = process_.resident();
  for (const Figure& figure : figures_) {
    if (figure.is_memory_use() && &figure != &other_) bytes = less(bytes, figure.value());
  }
  return bytes;
}

// With no limit a claim only paces clients, and must not count bytes that may never come.
std::size_t Budget::claim_for_whole(std::size_t bytes) const {
  constexpr std::size_t copied_once = 1 << 20;
  if (!shares_.is_limited()) return std::min(bytes, 4 * copied_once);
  return bytes <= copied_once ? bytes : 4 * bytes;
}

std::string Budget::too_large(std::string_view what) const {
  return fmt::format(
      "ERR nearside: this {} must be held whole, and the memory limit of {} MiB (limits.memory) "
      "has no room for it; it allows up to {} MiB",
      what, limit() >> 20, shares_.largest_whole() >> 20);
}

void Budget::read_limit() {
  const std::size_t own = settings_.limits.memory != 0 ? settings_.limits.memory : SIZE_MAX;
  const std::size_t limit = std::min(own, room_.cgroup_limit());
  if (std::exchange(shares_.limit, limit) == limit) return;
  if (limit != own) {
    for (const std::string& warning : find_misfits(settings_, shares_, "the cgroup's memory limit"))
      log::warning(warning);
  }

  // Left to itself, malloc comes to keep freed blocks of up to 32 MiB.
  process_.keep_no_block_from(std::clamp<std::size_t>(limit / 512, 128 << 10, 4 << 20));
}

void Budget::note_new_connection() {
  if (shares_.is_limited() && recent_time() - divided_ > 1ms) divide(recent_time());
}

bool Budget::must_pause(net::Task& task) {
  if (!is_overdrawn()) return false;
  paused_since_ = std::min(paused_since_, recent_time());
  paused_.add(task);
  loop_.defer(task_);
  return true;
}

void Budget::on_timer() {
  if (read_clock() - looked_ >= 100ms) {
    looked_ = read_clock();
    room_.look_at_cgroup();
    read_limit();
  }
  if (read_clock() - swept_ >= 1s) give_back_to_system(read_clock());
  tend();
}

// Buffers are freed without notice, so it looks often while somebody waits.
void Budget::tend() {
  const Time now = read_clock();
  // In one long pass, nobody has had the chance to give memory back.
  if (now - std::exchange(tended_, now) > grow_after) eased_ = now;
  if (now - divided_ > 1ms) divide(now);
  grant(now);
  // What is paused may be what would free memory, so it is never stopped for good.
  if (!is_overdrawn() || paused_since_ < now - grow_after) {
    paused_since_ = never;
    loop_.wake(paused_);
  }
  overdrawn_since_ = is_overdrawn() ? std::min(overdrawn_since_, now) : never;
  const bool is_short = waiting_ > 0 || is_overdrawn();
  if (is_short) press(now);
  Buffer::limit_spares(std::min(size_, shares_.buffers()));
  timer_.start(is_short ? 1ms : used() > size_ / 4 ? 10ms : 100ms);
}

// Whatever is not counted, such as queues and filters, shows in the resident size.
void Budget::divide(Time now) {
  divided_ = now;
  const std::size_t needed = used() + most_wanted();
  goal_ = std::max(shares_.buffers(), std::min(goal_, needed + shares_.buffers() / 4));
  if (!shares_.is_limited()) {
    size_ = goal_;
    peak_size_ = std::max(size_, std::min(peak_size_, used()));
    most_ = SIZE_MAX;
    is_filled_ = false;
    holders_.limit_cache(SIZE_MAX);
    return;
  }
  const std::size_t cache = holders_.cache_size();
  const std::size_t other =
      process_.is_all_ours()
          ? std::max(least_other_,
                     less(process_.resident(), cache + bytes_in_transit() + Buffer::spare_bytes()))
          : config::MemoryShares::program;
  most_ = less(std::min(limit(), room_.left_by_cgroup()),
               other + shares_.slack() + shares_.least_cache());
  is_filled_ = other + shares_.least_cache() + shares_.least_buffers() > limit();
  constexpr std::size_t holes = 1 << 20;  // that the cache may have on top of its ceiling
  const std::size_t ceiling =
      less(shares_.least_cache() + less(most_, std::max(goal_, bytes_in_transit())), holes);
  holders_.limit_cache(ceiling);
  size_ =
      std::clamp(less(most_, less(cache, shares_.least_cache())), shares_.least_buffers(), goal_);
  peak_size_ = std::max(size_, std::min(peak_size_, used()));

  if (most_ < shares_.buffers() && !std::exchange(has_shed_code_, true)) process_.shed_code();

  const bool squeezes = ceiling < cache;
  // Memory that malloc keeps after it was freed would count against the cache for good.
  if (ceiling < settings_.cache.max_memory && now - trimmed_ > (waiting_ == 0 ? 1s : 200ms)) {
    trimmed_ = now;
    process_.give_back_freed();
  }
  if (squeezes && !is_cache_squeezed_) {
    log::warning(fmt::format(
        "the memory limit of {} MiB leaves the cache {} MiB just now, less than cache.max_memory",
        limit() >> 20, ceiling >> 20));
  }
  is_cache_squeezed_ = squeezes || (is_cache_squeezed_ && ceiling < settings_.cache.max_memory);
}

// Fresh memory is dear to touch, so what has been freed is kept for as long as it is used again.
// malloc gives back only the end of its heap unasked, and one small block there keeps all of it.
void Budget::give_back_to_system(Time now) {
  swept_ = now;
  const std::size_t spares = Buffer::spare_bytes();
  Buffer::free_idle_spares();
  const auto beside_cache = [this] { return less(process_.resident(), holders_.cache_size()); };
  constexpr std::size_t worth_it = 1 << 20;
  const std::size_t before = beside_cache();
  const bool may_have_freed = std::exchange(has_freed_, false) || Buffer::spare_bytes() < spares ||
                              before > trimmed_to_ + worth_it || now - trimmed_ > 10s;
  if (!may_have_freed || before < least_other_ + 2 * worth_it) return;
  trimmed_ = now;
  Recycler::free_all();
  process_.give_back_freed();
  trimmed_to_ = beside_cache();
  // What is in transit now will be freed later, without a sign.
  has_freed_ = bytes_in_transit() > worth_it;
}

void Budget::press(Time now) {
  const std::size_t wanted = most_wanted();
  const Duration stuck_for = now - std::min(now, std::max(stuck_since(), eased_));
  const bool cannot_wait = !line_of(Purpose::lane).claims.empty() || wanted > shares_.buffers() / 2;
  if (!cannot_wait && stuck_for < grow_after) return;

  const std::size_t needed = used() + wanted;
  goal_ = std::max(goal_, std::min(most_, needed + shares_.buffers() / 4));
  const std::size_t most = std::max(most_, size_);
  const Duration patience = settings_.limits.stall_timeout;
  if (stuck_for < (needed <= most ? patience : grow_after)) return;
  if (now - closed_ < grow_after) return;  // looking at every client takes time
  closed_ = now;
  if (holders_.close_stuck_clients(less(needed, most) + shares_.buffers() / 4)) {
    eased_ = now;
    return;
  }
  // The others hold nothing while they wait, and have no other way to go on.
  for (const Purpose purpose : {Purpose::lane, Purpose::begun, Purpose::reply}) {
    Line& line = line_of(purpose);
    if (line.claims.empty() || now - std::max(line.moved, eased_) < patience) continue;
    ++refusals_;
    refuse_first(line, now);
  }
}

}  // namespace nearside::memory
