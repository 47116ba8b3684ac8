#include "nearside/proxy/links.hpp"

#include "nearside/proxy/link.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::proxy {

Links::Links(Client& client) : client_(client) {}

Links::~Links() {
  clear();
}

Link* Links::borrow(upstream::Node& node) {
  Link* held = find_if([&](const Link& link) { return &link.connection().node() == &node; });
  if (held != nullptr) return held;
  const Session& session = client_.session();
  auto loan =
      client_.proxy().pool.borrow(node, *session.identity, session.database, session.protocol);
  if (!loan.connection) return nullptr;
  watch_anonymous_access(client_, node);
  return links_.emplace_back(std::make_unique<Link>(client_, std::move(loan))).get();
}

// A link's end fails its commands, which may look at the list: it is taken out first.
void Links::drop(const Link& link) {
  const auto found = std::ranges::find(links_, &link, &std::unique_ptr<Link>::get);
  const std::unique_ptr<Link> dropped = std::move(*found);
  links_.erase(found);
}

void Links::clear() {
  while (!links_.empty()) drop(*links_.back());
  lost_channels.clear();
}

void Links::tend() {
  while (const Link* done =
             find_if([](const Link& link) { return link.is_idle() && !link.pins(); })) {
    drop(*done);
  }
  for (const auto& link : links_) link->tend();
}

Link* Links::find_pinned() const {
  if (client_.proxy().topology.is_cluster()) return nullptr;
  return find_if([](const Link& link) { return link.pins(); });
}

Link* Links::blocked() const {
  return find_if([](const Link& link) { return link.is_blocked(); });
}

Link* Links::tunnel() const {
  return find_if([](const Link& link) { return link.is_tunnel(); });
}

Link* Links::subscriber() const {
  return find_if([](Link& link) { return link.state().is_subscribed(); });
}

void Links::mark_changed() const {
  for (const auto& link : links_) link->mark_changed();
}

std::size_t Links::count_shard_channels() const {
  std::size_t count = lost_channels.size();
  for (const auto& link : links_) count += link->shard_channels().size();
  return count;
}

}  // namespace nearside::proxy
