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
  ~DatagramSender();

  bool is_ready() const { return destination_ != nullptr; }
  void send(std::string_view datagram);  // it is dropped if it cannot go at once

 private:
  struct Destination;
  void on_resolved();

  Loop& loop_;
  std::string setting_;
  Resolver resolver_;
  std::unique_ptr<Destination> destination_;
  Task resolved_;
  Timer next_lookup_;
};

}  // namespace nearside::net
