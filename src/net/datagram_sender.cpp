#include "nearside/net/datagram_sender.hpp"

#include <algorithm>

#include "nearside/base/log.hpp"

namespace nearside::net {

DatagramSender::DatagramSender(Loop& loop, config::Address address, std::string setting)
    : loop_(loop),
      setting_(std::move(setting)),
      resolver_(loop, std::move(address)),
      resolved_([this] { on_resolved(); }),
      next_lookup_(loop, [this] { resolver_.refresh(resolved_); }) {
  resolver_.refresh(resolved_);
}

void DatagramSender::on_resolved() {
  const Found& found = resolver_.result();
  next_lookup_.start(std::chrono::seconds(found.addresses.empty() ? 5 : 30));
  if (found.addresses.empty()) {
    log::warning(setting_ + ": " + found.error);
    return;
  }
  // Most servers listen only on IPv4, and a datagram cannot show which address is served.
  const auto is_v6 = [](const config::Address& each) {
    return each.host.find(':') != std::string::npos;
  };
  send_ = loop_.runtime().open_datagrams(std::ranges::min(found.addresses, {}, is_v6));
}

}  // namespace nearside::net
