// Sends UDP datagrams to one address, which it looks up again now and then.
#pragma once

#include "nearside/net/resolver.hpp"

namespace nearside::net {

class DatagramSender {
 public:
  // `setting` names the address in the log.
  DatagramSender(Loop& loop, config::Address address, std::string setting);
  DatagramSender(const DatagramSender&) = delete;
  DatagramSender& operator=(const DatagramSender&) = delete;

  bool is_ready() const { return send_ != nullptr; }
  // It is dropped if it cannot go at once.
  void send(std::string_view datagram) {
    if (is_ready()) send_(datagram);
  }

 private:
  void on_resolved();

  Loop& loop_;
  std::string setting_;
  Resolver resolver_;
  Runtime::SendDatagram send_;
  Task resolved_;
  Timer next_lookup_;
};

}  // namespace nearside::net
