#include "nearside/memory/budget.hpp"

#include <malloc.h>

#include <fmt/format.h>

#include "nearside/base/buffer.hpp"
#include "nearside/base/log.hpp"

namespace nearside::memory {
namespace {

using namespace std::chrono_literals;

// Buffers of clients that read are freed well within this time.
constexpr Duration grow_after = 50ms;

// AddressSanitizer's own memory would leave nothing to share.
#ifdef __SANITIZE_ADDRESS__
constexpr bool is_resident_size_ours = false;
#else
constexpr bool is_resident_size_ours = true;
#endif

std::size_t less(std::size_t from, std::size_t amount) {
  return from - std::min(from, amount);
}

}  // namespace

Claim::Answer Claim::ask(Budget& budget, std::size_t bytes, net::Task& task, Turn turn) {
  if (std::exchange(is_refused_, false)) return Answer::refused;
  if (bytes <= granted_) return Answer::granted;
  budget_ = &budget;
  task_ = &task;
  turn_ = turn;
  wanted_ = bytes - granted_;
  if (!is_waiting()) budget.take(*this);
  return is_waiting() ? Answer::wait : Answer::granted;
}

void Claim::give_back() {
  Budget& budget = *std::exchange(budget_, nullptr);
  budget.claimed_ -= std::exchange(granted_, 0);
  is_refused_ = false;
  unlink();
  if (!budget.waiting_.empty()) budget.loop_.defer(budget.task_);
}

Budget::Budget(net::Loop& loop, const config::Settings& settings, Holders& holders,
               Figures& figures)
    : loop_(loop),
      settings_(settings),
      holders_(holders),
      figures_(figures),
      limit_figure_(figures, "memory_limit_bytes", "The limit on the process's memory, or 0.",
                    [this] { return shares_.is_limited() ? limit() : 0; }),

      cache_(figures, "memory_cache_bytes", "The cache.", [this] { return holders_.cache_size(); }),
      buffers_(figures, "memory_buffers_bytes", "Requests and replies on their way.",
               [] { return bytes_in_transit + Buffer::spare_bytes(); }),
      other_(figures, "memory_other_bytes", "The program, connections and all else.",
             [this] { return unlisted(); }),
      waits_(figures, "memory_waits", "Large requests and replies that waited for memory."),
      refusals_(figures, "memory_refusals", "Requests and replies that waited for it in vain."),
      task_([this] { tend(); }),
      timer_(loop, [this] { on_timer(); }) {
  read_limit();
  size_ = goal_ = shares_.buffers();
  least_other_ = room_.resident();
  timer_.start(0s);
}

std::size_t Budget::unlisted() const {
  std::size_t bytes = room_.resident();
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
  mallopt(M_MMAP_THRESHOLD,
          static_cast<int>(std::clamp<std::size_t>(limit / 512, 128 << 10, 4 << 20)));
}

// One that has begun goes ahead of new ones, so that it can end and give all back.
void Budget::take(Claim& claim) {
  const Time now = recent_time();
  if (shares_.is_limited() && now - divided_ > 1ms) divide(now);
  const bool goes_first = claim.turn_ == Claim::Turn::first || claim.granted_ > 0;
  const bool may_pass =
      waiting_.empty() || goes_first || claim.wanted_ < waiting_.front().wanted_ / 4;
  if (may_pass && claim.wanted_ <= free()) {
    claimed_ += claim.wanted_;
    claim.granted_ += claim.wanted_;
    return;
  }
  ++waits_;
  goes_first ? waiting_.push_front(claim) : waiting_.push_back(claim);
  loop_.defer(task_);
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
  tend();
}

// Buffers are freed without notice, so it looks often while somebody waits.
void Budget::tend() {
  const Time now = read_clock();
  // In one long pass, nobody has had the chance to give memory back.
  if (now - std::exchange(tended_, now) > grow_after) stuck_since_ = never;
  if (now - divided_ > 1ms) divide(now);
  grant(now);
  // What is paused may be what would free memory, so it is never stopped for good.
  if (!is_overdrawn() || paused_since_ < now - grow_after) {
    paused_since_ = never;
    loop_.wake(paused_);
  }
  const bool is_short = !waiting_.empty() || is_overdrawn();
  stuck_since_ = is_short ? std::min(stuck_since_, now) : never;
  if (is_short) press(now);
  // Fresh memory is dear to touch, so freed blocks are kept for as long as much is in transit.
  constexpr std::size_t spares_at_rest = 8 << 20;
  if (bytes_in_transit > spares_at_rest / 2) busy_ = now;
  Buffer::limit_spares(std::min(size_, busy_ > now - 1s ? shares_.buffers() : spares_at_rest));
  timer_.start(is_short ? 1ms : used() > size_ / 4 ? 10ms : 100ms);
}

// Whatever is not counted, such as queues and filters, shows in the resident size.
void Budget::divide(Time now) {
  divided_ = now;
  const std::size_t needed = used() + (waiting_.empty() ? 0 : waiting_.front().wanted_);
  goal_ = std::max(shares_.buffers(), std::min(goal_, needed + shares_.buffers() / 4));
  if (!shares_.is_limited()) {
    size_ = goal_;
    most_ = SIZE_MAX;
    holders_.limit_cache(SIZE_MAX);
    return;
  }
  const std::size_t cache = holders_.cache_size();
  const std::size_t other =
      is_resident_size_ours
          ? std::max(least_other_,
                     less(room_.resident(), cache + bytes_in_transit + Buffer::spare_bytes()))
          : config::MemoryShares::program;
  most_ = less(std::min(limit(), room_.left_by_cgroup()),
               other + shares_.slack() + shares_.least_cache());
  constexpr std::size_t holes = 1 << 20;  // that the cache may have on top of its ceiling
  const std::size_t ceiling =
      less(shares_.least_cache() + less(most_, std::max(goal_, bytes_in_transit)), holes);
  holders_.limit_cache(ceiling);
  size_ = std::clamp(less(most_, less(cache, shares_.least_cache())), shares_.buffers() / 2, goal_);

  const bool squeezes = ceiling < cache;
  // Memory that malloc keeps after it was freed would count against the cache for good.
  if (ceiling < settings_.cache.max_memory && now - trimmed_ > (waiting_.empty() ? 1s : 200ms)) {
    trimmed_ = now;
    malloc_trim(0);
  }
  if (squeezes && !is_cache_squeezed_) {
    log::warning(fmt::format(
        "the memory limit of {} MiB leaves the cache {} MiB just now, less than cache.max_memory",
        limit() >> 20, ceiling >> 20));
  }
  is_cache_squeezed_ = squeezes || (is_cache_squeezed_ && ceiling < settings_.cache.max_memory);
}

void Budget::grant(Time now) {
  while (!waiting_.empty() && waiting_.front().wanted_ <= free()) {
    Claim& claim = waiting_.front();
    waiting_.pop_front();
    claimed_ += claim.wanted_;
    claim.granted_ += claim.wanted_;
    loop_.defer(*claim.task_);
    stuck_since_ = now;
  }
}

void Budget::press(Time now) {
  Claim* first = waiting_.empty() ? nullptr : &waiting_.front();
  const std::size_t wanted = first != nullptr ? first->wanted_ : 0;
  const bool cannot_wait =
      first != nullptr && (first->turn_ == Claim::Turn::first || wanted > size_ / 2);
  if (!cannot_wait && now - stuck_since_ < grow_after) return;

  const std::size_t needed = used() + wanted;
  goal_ = std::max(goal_, std::min(most_, needed + shares_.buffers() / 4));
  const std::size_t most = std::max(most_, size_);
  if (now - stuck_since_ < (needed <= most ? settings_.limits.stall_timeout : grow_after)) return;
  if (holders_.close_stuck_clients(less(needed, most) + shares_.buffers() / 4)) {
    stuck_since_ = now;
  } else if (first != nullptr && now - stuck_since_ >= settings_.limits.stall_timeout) {
    ++refusals_;
    waiting_.pop_front();
    first->is_refused_ = true;
    loop_.defer(*first->task_);
    stuck_since_ = now;
  }
}

}  // namespace nearside::memory
