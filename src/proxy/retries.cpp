#include "retries.hpp"

#include <set>

namespace nearside::proxy {

void Retries::add(Errand errand, Duration delay) {
  not_before_ = std::max(not_before_, read_clock() + delay);
  const Reply::Place place = errand.reply.place();
  queue_.emplace(place, std::move(errand));
  client_.wake();
}

void Retries::give_up_interrupted_reads() {
  for (auto it = queue_.begin(); it != queue_.end();) {
    Errand& errand = it->second;
    if (errand.is_read() && errand.interrupted_by) {
      errand.give_up(*errand.interrupted_by);
      it = queue_.erase(it);
    } else {
      ++it;
    }
  }
}

bool Retries::advance() {
  if (queue_.empty()) return !has_resent_ || client_.is_idle();
  if (client_.sequence().unanswered() > queue_.size()) return false;
  upstream::Topology& topology = client_.proxy().topology;
  if (!topology.is_ready()) {
    topology.wait(client_.task());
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
    if (topology.is_cluster() && !busy.insert(it->second.target.slot).second) {
      ++it;
    } else {
      has_resent_ = true;
      queue_.extract(it++).mapped().send_again();
    }
    if (topology.is_cluster() && hands_off) break;
  }
  return false;
}

}  // namespace nearside::proxy
