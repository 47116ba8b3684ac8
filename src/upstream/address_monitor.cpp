#include "address_monitor.hpp"

#include <fmt/format.h>

#include "nearside/base/log.hpp"

namespace nearside::upstream {

using namespace std::chrono_literals;

AddressMonitor::AddressMonitor(Topology& topology, Node& node)
    : topology_(topology),
      node_(node),
      progress_([this] {
        if (connection_->is_open() || connection_->is_closed()) {
          decide();
        } else {
          connection_->wait_for_progress(progress_);
        }
      }),
      deadline_(node.loop(), [this] { decide(); }) {}

void AddressMonitor::offer_login(const Login& login) {
  if (login_.configured) return;
  login_ = {.credentials = login.credentials,
            .configured = login.configured,
            .role = Role::dedicated,
            .is_optional = true,
            .account = login.account};
}

// The lanes ask once a second.
void AddressMonitor::on_role(Node& /*node*/, bool is_replica) {
  node_.note_role(is_replica);
  wants_primary_ = wants_primary_ || !is_replica;
  has_seen_replica_ = has_seen_replica_ || is_replica;
  if (is_replica && wants_primary_) look();
  topology_.set_lacks_primary(is_replica && wants_primary_);
}

// The lanes may already lead to the new primary, while other connections still lead to the old one.
void AddressMonitor::on_read_only(Node& /*node*/) {
  wants_primary_ = has_seen_replica_ = true;
  look();
}

// It asks on a new connection first. If that leads to a replica too, the others are left alone.
void AddressMonitor::look() {
  if (is_looking_ || read_clock() - looked_ < 250ms) return;
  is_looking_ = true;
  connection_ = std::make_unique<Connection>(node_, login_);
  connection_->connect();
  connection_->wait_for_progress(progress_);
  deadline_.start(node_.settings().upstream.connect_timeout);
}

void AddressMonitor::decide() {
  progress_.unlink();
  deadline_.cancel();
  const bool is_answered = connection_->is_open() && !connection_->facts().mode.empty();
  const bool is_replica = connection_->facts().is_replica;

  connection_.reset();
  looked_ = read_clock();
  is_looking_ = false;

  if (is_answered && !is_replica && std::exchange(has_seen_replica_, false)) {
    log::info(fmt::format("upstream {}: the address leads to a new primary", node_.name()));
    node_.close_connections("it has become a replica");
  }
  if (is_answered) {
    node_.note_role(is_replica);
    topology_.set_lacks_primary(is_replica);
  }
  topology_.set_ready(true);  // which wakes those who wait for this
}

}  // namespace nearside::upstream
