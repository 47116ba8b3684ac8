#include "nearside/net/datagram_sender.hpp"

#include <boost/asio/generic/datagram_protocol.hpp>

#include "nearside/base/log.hpp"
#include "nearside/net/asio.hpp"

namespace nearside::net {

using Datagrams = asio::generic::datagram_protocol;

struct DatagramSender::Destination {
  Destination(Loop& loop, const Endpoint& to)
      : endpoint(to.data(), to.size()), socket(loop.asio().context.get_executor()) {}

  Datagrams::endpoint endpoint;
  asio::basic_datagram_socket<Datagrams, Executor> socket;
};

DatagramSender::DatagramSender(Loop& loop, config::Address address, std::string setting)
    : loop_(loop),
      setting_(std::move(setting)),
      resolver_(loop, std::move(address)),
      resolved_([this] { on_resolved(); }),
      next_lookup_(loop, [this] { resolver_.refresh(resolved_); }) {
  resolver_.refresh(resolved_);
}

DatagramSender::~DatagramSender() = default;

void DatagramSender::on_resolved() {
  const Resolver::Result& found = resolver_.result();
  next_lookup_.start(std::chrono::seconds(found.endpoints.empty() ? 5 : 30));
  if (found.endpoints.empty()) {
    log::warning(setting_ + ": " + found.error);
    return;
  }
  // Most servers listen only on IPv4, and a datagram cannot show which address is served.
  const Endpoint chosen = std::ranges::min(
      found.endpoints, {}, [](const Endpoint& each) { return each.protocol().family(); });
  destination_ = std::make_unique<Destination>(loop_, chosen);
  ErrorCode ignored;
  destination_->socket.open(destination_->endpoint.protocol(), ignored);
  destination_->socket.non_blocking(true, ignored);
}

void DatagramSender::send(std::string_view datagram) {
  if (!is_ready()) return;
  ErrorCode ignored;
  destination_->socket.send_to(asio::buffer(datagram.data(), datagram.size()),
                               destination_->endpoint, 0, ignored);
}

}  // namespace nearside::net
