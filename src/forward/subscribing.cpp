#include "nearside/forward/subscribing.hpp"

#include "nearside/base/text.hpp"

namespace nearside::core {
namespace {

// The newest subscription that was under way when a command came.
struct CameAfter {
  std::uint64_t number = 0;
};

bool subscribes_to(std::string_view request, std::string_view channel) {
  const auto args = resp::split_request(request);
  const bool has_patterns = is_word(args[0], "psubscribe");
  return std::any_of(args.begin() + 1, args.end(), [&](std::string_view name) {
    return has_patterns ? glob_matches(name, channel) : name == channel;
  });
}

}  // namespace

std::uint64_t Subscribing::add(std::string_view request, const Client* client) {
  under_way_[++newest_] = {std::string(request), client, read_clock() + std::chrono::seconds(1)};
  return newest_;
}

void Subscribing::remove(std::uint64_t number) {
  under_way_.erase(number);
  loop_.wake(waiting_);
}

// A script or a transaction may publish on any channel.
bool Subscribing::must_wait(Client& client, const command::Call& call) {
  const bool publishes = call.spec->name == "publish" || call.spec->name == "spublish";
  const bool may_publish = call.kind == command::Kind::multi ||
                           (call.has(command::flag::opaque) && call.has(command::flag::always));
  if (!publishes && !may_publish) return false;

  std::uint64_t& last = client.attempt().get<CameAfter>().number;
  if (last == 0) last = newest_;
  for (const auto& [number, subscription] : under_way_) {
    if (number > last) break;
    if (subscription.client == &client || subscription.deadline <= client.now() ||
        (publishes && !subscribes_to(subscription.request, call.args[1])))
      continue;
    waiting_.add(client.task());
    client.wake_at(subscription.deadline);
    return true;
  }
  return false;
}

}  // namespace nearside::core
