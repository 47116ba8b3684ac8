#include "nearside/forward/retries.hpp"

#include <set>

#include "nearside/forward/dedicated_connections.hpp"

namespace nearside::core {

Retries& Retries::of(Client& client, Forwarder& forwarder) {
  for (const auto& work : client.work()) {
    if (auto* retries = dynamic_cast<Retries*>(work.get())) return *retries;
  }
  client.add_work(std::make_unique<Retries>(client, forwarder));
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
    if (forwarded.is_read() && forwarded.interrupted_by() != nullptr) {
      forwarded.give_up(*forwarded.interrupted_by());
      it = queue_.erase(it);
    } else {
      ++it;
    }
  }
}

ForwardedCommand::Way Retries::choose_way() const {
  const auto all = [this](auto test) {
    return std::ranges::all_of(queue_, [&](const auto& item) { return (item.second.*test)(); });
  };
  const bool may_go_alone =
      connections_of(client_).is_heavy() && all(&ForwardedCommand::may_go_alone) &&
      forwarder_.can_lend(client_, forwarder_.node_for(queue_.begin()->second.target));
  if (may_go_alone) return ForwardedCommand::Way::alone;
  return all(&ForwardedCommand::is_read) ? ForwardedCommand::Way::lane_for_reads
                                         : ForwardedCommand::Way::lane;
}

// False if there were none.
bool Retries::settle_doubts() {
  const auto doubted =
      std::ranges::find_if(queue_, [](const auto& item) { return item.second.is_in_doubt(); });
  if (doubted == queue_.end()) return false;
  if (!doubted->second.awaits_check(client_.task())) queue_.extract(doubted).mapped().settle();
  return true;
}

bool Retries::advance() {
  if (queue_.empty()) client_.sequence().set_rereading(false);
  if (queue_.empty()) return !has_resent_ || client_.is_idle();
  if (settle_doubts() || client_.sequence().unanswered() > queue_.size()) return false;

  upstream::Topology& topology = forwarder_.topology();
  if (!topology.is_ready() || topology.is_looking_for_primary()) {
    topology.wait(client_.task());
    return false;
  }
  if (client_.now() < not_before_) {
    client_.wake_at(not_before_);
    return false;
  }
  // On a Cluster, one that goes again may be turned back again, so a slot has only one under way.
  // A hand-off also holds back all that follows it, as it did the first time.
  const ForwardedCommand::Way way = choose_way();
  client_.sequence().set_rereading(false);
  std::set<upstream::Slot> busy;
  for (auto it = queue_.begin(); it != queue_.end();) {
    const bool hands_off = (it->second.flags & command::flag::hands_off) != 0;
    if (topology.is_cluster() && !busy.insert(it->second.target.slot).second) {
      ++it;
    } else {
      has_resent_ = true;
      queue_.extract(it++).mapped().send_again(way);
    }
    if (topology.is_cluster() && hands_off) break;
  }
  return false;
}

}  // namespace nearside::core
