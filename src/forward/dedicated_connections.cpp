#include "nearside/forward/dedicated_connections.hpp"

#include "nearside/base/text.hpp"
#include "nearside/forward/forwarder.hpp"

namespace nearside::core {

DedicatedConnection* DedicatedConnections::borrow(upstream::Node& node, upstream::Pool::Term term) {
  DedicatedConnection* held = find_if([&](const DedicatedConnection& dedicated) {
    return &dedicated.connection().node() == &node;
  });
  if (held != nullptr) return held;
  const Session& session = client_.session();
  auto loan = forwarder_.pool().borrow(node, *session.identity(), session.database(),
                                       session.protocol(), term, &client_);
  if (!loan.connection) return nullptr;
  watch_anonymous_access(client_, node);
  ++count_;
  const bool needs_setup = !setups_.empty() && !loan.is_as_it_was_left;
  DedicatedConnection& dedicated = *connections_.emplace_back(
      std::make_unique<DedicatedConnection>(forwarder_, client_, std::move(loan)));
  if (needs_setup) {
    dedicated.keep_for_client();
    for (const auto& [name, setup] : setups_) dedicated.send_unheard(setup.first);
  }
  return &dedicated;
}

void DedicatedConnections::note_setup(const std::string& name, std::string_view request) {
  setups_.insert_or_assign(name,
                           std::pair(std::string(request), Charge(name.size() + request.size())));
}

void DedicatedConnections::note_fieldset(std::string_view request) {
  const std::string prefix = "fieldset ";
  const auto args = resp::split_request(request);
  if (is_word(args[1], "prepare")) {
    note_setup(prefix + std::string(args[2]), request);
  } else if (is_word(args[1], "discard")) {
    setups_.erase(prefix + std::string(args[2]));
  } else {
    std::erase_if(setups_, [&](const auto& setup) { return setup.first.starts_with(prefix); });
  }
}

// A dedicated connection's end fails its commands, which may look at the list: it is taken out
// first.
void DedicatedConnections::drop(const DedicatedConnection& dedicated) {
  const auto found =
      std::ranges::find(connections_, &dedicated, &std::unique_ptr<DedicatedConnection>::get);
  const std::unique_ptr<DedicatedConnection> dropped = std::move(*found);
  connections_.erase(found);
  --count_;
}

// Client libraries send SUBSCRIBE right behind their greeting.
void DedicatedConnections::foresee(std::string_view input) {
  input = input.substr(0, 1024);
  const bool may_subscribe =
      input.find("UBSCRIBE") != std::string::npos || input.find("ubscribe") != std::string::npos;
  if (!may_subscribe || foreseen_ != 0 || is_blocked() || !client_.is_admitted()) return;
  resp::RequestScanner scanner;
  for (resp::Request request;
       scanner.scan(input, {}, request) == resp::Scan::complete && !request.args.empty();
       input.remove_prefix(request.consumed)) {
    const command::Call call = command::classify(request.args, request.bytes);
    if (!call.has(command::flag::subscribes) || !call.has(command::flag::opens)) continue;
    foreseen_ = forwarder_.subscribing().add(request.bytes, &client_);
    return;
  }
}

void DedicatedConnections::forget_foreseen() {
  if (foreseen_ != 0) forwarder_.subscribing().remove(std::exchange(foreseen_, 0));
}

void DedicatedConnections::clear() {
  forget_foreseen();
  while (!connections_.empty()) drop(*connections_.back());
  forwarder_.pool().close_kept(&client_);
  setups_.clear();
  lost_channels_.clear();
  companions_.clear();
}

void DedicatedConnections::note_lost_channel(const std::string& channel) {
  lost_channels_.insert(channel);
  forwarder_.note_lost_channel(client_);
}

void DedicatedConnections::tend() {
  while (const DedicatedConnection* done = find_if([](const DedicatedConnection& dedicated) {
           return dedicated.is_idle() && !dedicated.pins();
         })) {
    drop(*done);
  }
  for (const auto& dedicated : connections_) dedicated->tend();
}

DedicatedConnection* DedicatedConnections::find_pinned() const {
  if (forwarder_.topology().is_cluster()) return nullptr;
  return find_if([](const DedicatedConnection& dedicated) { return dedicated.pins(); });
}

DedicatedConnection* DedicatedConnections::blocked() const {
  return find_if([](const DedicatedConnection& dedicated) { return dedicated.is_blocked(); });
}

bool DedicatedConnections::is_listening() const {
  return find_if([](DedicatedConnection& dedicated) {
           return dedicated.state().is_subscribed() || dedicated.state().is_monitoring();
         }) != nullptr;
}

DedicatedConnection* DedicatedConnections::tunnel() const {
  return find_if([](const DedicatedConnection& dedicated) { return dedicated.is_tunnel(); });
}

DedicatedConnection* DedicatedConnections::awaiting_rest() const {
  return find_if([](const DedicatedConnection& dedicated) { return dedicated.awaits_rest(); });
}

bool DedicatedConnections::has_room_for_rest() {
  DedicatedConnection* dedicated = awaiting_rest();
  return dedicated == nullptr || dedicated->has_room_for_rest();
}

void DedicatedConnections::pass_rest(std::string_view bytes, bool is_last) {
  if (DedicatedConnection* dedicated = awaiting_rest()) dedicated->pass_rest(bytes, is_last);
}

void DedicatedConnections::abandon_rest() {
  if (DedicatedConnection* dedicated = awaiting_rest()) dedicated->abandon_rest();
}

DedicatedConnection* DedicatedConnections::subscriber() const {
  return find_if([](DedicatedConnection& dedicated) { return dedicated.state().is_subscribed(); });
}

void DedicatedConnections::mark_changed() const {
  for (const auto& dedicated : connections_) dedicated->mark_changed();
}

std::size_t DedicatedConnections::count_shard_channels() const {
  std::size_t count = lost_channels_.size();
  for (const auto& dedicated : connections_) count += dedicated->shard_channels().size();
  return count;
}

}  // namespace nearside::core
