#include "nearside/forward/retries.hpp"

#include <set>

namespace nearside::core {

Retries& Retries::of(Client& client, upstream::Topology& topology) {
  for (const auto& work : client.work()) {
    if (auto* retries = dynamic_cast<Retries*>(work.get())) return *retries;
  }
  client.add_work(std::make_unique<Retries>(client, topology));
  return static_cast<Retries&>(*client.work().back());
}

void Retries::add(ForwardedCommand forwarded, Duration delay) {
  not_before_ = std::max(not_before_, read_clock() + delay);
  const std::uint64_t number = forwarded.reply.number();
  queue_.emplace(number, std::move(forwarded));
  client_.wake();
}

void Retries::give_up_interrupted_reads() {
  for (auto it = queue_.begin(); it != queue_.end();) {
    ForwardedCommand& forwarded = it->second;
    if (forwarded.is_read() && forwarded.interrupted_by) {
      forwarded.give_up(*forwarded.interrupted_by);
      it = queue_.erase(it);
    } else {
      ++it;
    }
  }
}

bool Retries::advance() {
  if (queue_.empty()) return !has_resent_ || client_.is_idle();
  if (client_.sequence().unanswered() > queue_.size()) return false;

  if (!topology_.is_ready()) {
    topology_.wait(client_.task());
    return false;
  }
  if (client_.now() < not_before_) {
    client_.wake_at(not_before_);
    return false;
  }
  // On a Cluster, one that goes again may be turned back again, so a slot has only one under way.
  // A hand-off also holds back all that follows it, as it did the first time.
  std::set<upstream::Slot> busy;
  for (auto it = queue_.begin(); it != queue_.end();) {
    const bool hands_off = (it->second.flags & command::flag::hands_off) != 0;
    if (topology_.is_cluster() && !busy.insert(it->second.target.slot).second) {
      ++it;
    } else {
      has_resent_ = true;
      queue_.extract(it++).mapped().send_again();
    }
    if (topology_.is_cluster() && hands_off) break;
  }
  return false;
}

}  // namespace nearside::core
