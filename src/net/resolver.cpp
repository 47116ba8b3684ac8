#include "nearside/net/resolver.hpp"

#include <arpa/inet.h>

namespace nearside::net {

bool is_host_name(const config::Address& address) {
  in6_addr parsed{};
  const std::string without_zone = address.host.substr(0, address.host.find('%'));
  return !address.is_unix() && inet_pton(AF_INET, address.host.c_str(), &parsed) != 1 &&
         inet_pton(AF_INET6, without_zone.c_str(), &parsed) != 1;
}

Resolver::Resolver(Loop& loop, config::Address address)
    : loop_(loop), address_(std::move(address)), state_(std::make_shared<State>()) {
  if (!is_host_name(address_)) state_->result.addresses = {address_};
}

void Resolver::refresh(Task& done) {
  state_->waiting.add(done);
  if (!is_host_name(address_)) return loop_.wake(state_->waiting);
  if (std::exchange(state_->is_looking, true)) return;
  loop_.runtime().look_up(address_, [&loop = loop_, state = state_](Found found) {
    state->is_looking = false;
    state->result = std::move(found);
    loop.wake(state->waiting);
  });
}

}  // namespace nearside::net
