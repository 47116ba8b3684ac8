#include "nearside/upstream/node.hpp"

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"

namespace nearside::upstream {

Node::Node(net::Loop& loop, const config::Settings& settings, const config::Address& address)
    : loop_(loop),
      settings_(settings),
      resolver_(loop, address),
      name_(printable(address.to_string())) {}

void Node::report_up() {
  if (std::exchange(last_report_, "up") != "up") log::info("connected to upstream " + name_);
}

void Node::report_down(const std::string& cause) {
  if (std::exchange(last_report_, cause) == cause) return;
  log::warning(fmt::format("upstream {}: {}; reconnecting", name_, cause));
}

void Node::report_uncached(const std::string& reason) {
  constexpr std::size_t most_reasons = 1024;
  if (uncached_reasons_.size() == most_reasons || !uncached_reasons_.insert(reason).second) return;
  log::warning(fmt::format("upstream {}: forwarding without caching: {}", name_, reason));
}

}  // namespace nearside::upstream
