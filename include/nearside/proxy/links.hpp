// The dedicated connections that one client holds: at most one for each node.
#pragma once

#include <algorithm>
#include <memory>
#include <set>
#include <string>
#include <vector>

namespace nearside::upstream {
class Node;
}

namespace nearside::proxy {

class Client;
class Link;

class Links {
 public:
  explicit Links(Client& client);
  Links(const Links&) = delete;
  Links& operator=(const Links&) = delete;
  ~Links();

  Link* borrow(upstream::Node& node);  // null if the pool is exhausted
  void drop(const Link& link);
  void clear();

  // Gives back those that are done, and tells the others how the client is doing.
  void tend();

  template <typename Predicate>
  Link* find_if(Predicate predicate) const {
    const auto found =
        std::ranges::find_if(links_, [&](const auto& link) { return predicate(*link); });
    return found == links_.end() ? nullptr : found->get();
  }
  const std::vector<std::unique_ptr<Link>>& all() const { return links_; }
  bool empty() const { return links_.empty(); }

  // In front of one server, all of a client's commands travel on a link that holds state.
  Link* pinned() const { return links_.empty() ? nullptr : find_pinned(); }
  Link* blocked() const;
  Link* tunnel() const;
  Link* subscriber() const;

  // Their user, database or protocol is no longer what the pool lent them for.
  void mark_changed() const;

  // Shard channels that a Cluster node dropped when their slot moved. They are subscribed to again
  // on the new owner, without the client seeing it.
  std::set<std::string> lost_channels;
  std::size_t count_shard_channels() const;

 private:
  Link* find_pinned() const;

  Client& client_;
  std::vector<std::unique_ptr<Link>> links_;
};

}  // namespace nearside::proxy
