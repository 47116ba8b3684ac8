#include "nearside/refill/warming.hpp"

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "warmer.hpp"

namespace nearside::refill {

using namespace std::chrono_literals;
using core::Step;

Warming::Warming(core::Proxy& proxy)
    : proxy_(proxy), starter_(proxy.loop(), [this] { warm_next_rule(); }) {
  proxy.added_commands().add({{"cache.warm", 2, command::flag::blocks | command::flag::any_key},
                              std::bind_front(&Warming::run_command, this),
                              "CACHE.WARM <pattern>",
                              "Load the string keys that match into the cache."});
  warm_rules();
}

// Longer prefixes come first, and a shorter one takes their place.
void Warming::warm_rules() {
  std::vector<std::string> prefixes;
  for (const config::Rule& rule : proxy_.settings().rules.all()) {
    if (!rule.warm || !rule.fills()) continue;
    std::erase_if(prefixes,
                  [&](const std::string& longer) { return longer.starts_with(rule.prefix); });
    prefixes.push_back(rule.prefix);
  }
  if (!is_done()) prefixes.push_back(prefixes_.back());  // it is under way
  if (is_done() && !prefixes.empty()) starter_.start(0s);
  prefixes_ = std::move(prefixes);
}

Step Warming::run_command(core::Client& client, const command::Call& call) {
  constexpr std::size_t most_at_once = 8;
  if (!client.is_idle()) return Step::wait;
  if (const auto step = proxy_.router().await_redis(client)) return *step;
  std::erase_if(warmers_, std::mem_fn(&Warmer::has_ended));
  if (warmers_.size() >= most_at_once)
    return proxy_.router().refuse(client, call,
                                  "ERR nearside: too many CACHE.WARM commands are running");
  if (!core::runs_commands(client)) {
    return proxy_.router().refuse(
        client, call,
        "ERR nearside: CACHE.WARM cannot run in a transaction, or while subscribed in RESP2");
  }
  const auto reply = std::make_shared<core::Reply>(client, core::Order::bars_all);
  warmers_.push_back(std::make_shared<Warmer>(
      proxy_, Warmer::Task{.identity = client.session().identity(),
                           .database = client.session().database(),
                           .pattern = std::string(call.args[1]),
                           .is_wanted = [&client] { return !client.is_closing(); },
                           .done = [reply](std::string_view result) { reply->send(result); }}));
  return Step::done;
}

void Warming::warm_next_rule() {
  if (!proxy_.topology().is_ready()) {
    if (proxy_.identities().initial()->is_locked_out()) {
      log::warning("rules with warm need a login in upstream.url; use CACHE.WARM instead");
      prefixes_.clear();
    } else {
      starter_.start(50ms);
    }
    return;
  }
  const auto done = [this](std::string_view result) {
    // Redis may be down or loading. Any other error will not go away.
    const bool try_again = result.starts_with("-ERR nearside") || upstream::is_transient(result) ||
                           result.starts_with("-CLUSTERDOWN");
    if (!try_again) prefixes_.pop_back();
    if (!prefixes_.empty()) starter_.start(try_again ? 1s : 0s);
  };
  std::erase_if(warmers_, std::mem_fn(&Warmer::has_ended));
  warmers_.push_back(std::make_shared<Warmer>(
      proxy_, Warmer::Task{.identity = proxy_.identities().initial(),
                           .database = proxy_.settings().upstream.url.database,
                           .pattern = upstream::pattern_for_prefix(prefixes_.back()),
                           .needs_warm_rule = true,
                           .done = done}));
}

}  // namespace nearside::refill
