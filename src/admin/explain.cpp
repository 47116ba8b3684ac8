#include "explain.hpp"

#include <fmt/format.h>

#include "advice.hpp"
#include "fields.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::admin {
namespace {

using command::Call;
using core::Client;
using core::Step;
using insight::Event;
using insight::IsVisible;

std::int64_t as_integer(std::uint64_t count) {
  return static_cast<std::int64_t>(count);
}

IsVisible in_own_database(const Client& client) {
  return [own = client.session().owner()](insight::Owner owner) { return owner == own; };
}

IsVisible in_any_database(const Client& client) {
  return
      [user = client.session().owner().user](insight::Owner owner) { return owner.user == user; };
}

// For a command whose one argument says how many items to give.
template <typename Find, typename Write>
Step list(core::Proxy& proxy, Client& client, const Call& call, Find find, Write write) {
  const auto limit = call.args.size() == 1 ? 10 : parse_integer(call.args[1]).value_or(-1);
  if (call.args.size() > 2 || limit < 0)
    return proxy.router().refuse(client, call, "ERR syntax error: expected a count");
  return proxy.router().answer_locally(client, call, [=](Buffer& out) {
    const auto items = find(static_cast<std::size_t>(limit));
    resp::write_array(out, items.size());
    for (const auto& item : items) write(out, item);
  });
}

}  // namespace

Step run_hot_keys(core::Proxy& proxy, Client& client, const Call& call) {
  const auto find = [&proxy, &client](std::size_t limit) {
    return proxy.recorder().traffic().hot_keys().top(limit, in_own_database(client), read_clock());
  };
  return list(proxy, client, call, find, [](Buffer& out, const insight::HotKeys::Key& key) {
    resp::write_array(out, 2);
    resp::write_bulk(out, key.name);
    resp::write_integer(out, as_integer(key.reads));
  });
}

Step run_big_keys(core::Proxy& proxy, Client& client, const Call& call) {
  const auto find = [&proxy, &client](std::size_t limit) {
    return proxy.recorder().big_keys().top(limit, in_own_database(client), read_clock());
  };
  return list(proxy, client, call, find, [&client](Buffer& out, const insight::BigKeys::Key& key) {
    write_fields(out, client,
                 {{"key", key.name},
                  {"request_bytes", as_integer(key.sizes.request)},
                  {"reply_bytes", as_integer(key.sizes.reply)}});
  });
}

Step run_prefixes(core::Proxy& proxy, Client& client, const Call& call) {
  const auto find = [&proxy, &client](std::size_t limit) {
    return proxy.recorder().traffic().prefixes().top(limit, in_any_database(client), read_clock());
  };
  return list(
      proxy, client, call, find, [&client](Buffer& out, const insight::Prefixes::Prefix& prefix) {
        const insight::EventCounts& counts = prefix.counts;
        write_fields(out, client,
                     {{"prefix", prefix.name},
                      {"reads", as_integer(counts.reads())},
                      {"writes", as_integer(counts[Event::write])},
                      {"hit_rate", fmt::format("{:.3f}", counts.share_of_reads(Event::hit))}});
      });
}

Step run_slow_log(core::Proxy& proxy, Client& client, const Call& call) {
  if (call.args.size() == 2 && is_word(call.args[1], "reset")) {
    return proxy.router().answer_locally(client, call, [&proxy, &client](Buffer& out) {
      proxy.recorder().slow_log().reset(in_any_database(client));
      out.append(resp::ok);
    });
  }
  const auto find = [&proxy, &client](std::size_t limit) {
    return proxy.recorder().slow_log().latest(limit, in_any_database(client));
  };
  return list(proxy, client, call, find, [&client](Buffer& out, const insight::SlowCommand& slow) {
    constexpr std::chrono::microseconds us(1);
    write_fields(out, client,
                 {{"time_ms", slow.unix_ms},
                  {"duration_us", slow.here / us + slow.in_redis / us},
                  {"command", std::string(slow.name)},
                  {"key", slow.key},
                  {"node", slow.node},
                  {"here_us", slow.here / us},
                  {"redis_us", slow.in_redis / us}});
  });
}

Step run_advice(core::Proxy& proxy, Client& client, const Call& call) {
  return proxy.router().answer_locally(client, call, [&proxy, &client](Buffer& out) {
    constexpr std::size_t most_prefixes = 32;
    const cache::Store& store = proxy.coherence().store();
    const Findings findings{proxy.recorder().traffic().prefixes().top(
                                most_prefixes, in_any_database(client), read_clock()),
                            proxy.coherence().curve().estimate(),
                            store.budget(),
                            store.memory(),
                            store.size(),
                            client.session().identity()->is_unrestricted()};
    resp::write_text(out, format_advice(proxy.settings(), findings), client.session().protocol());
  });
}

}  // namespace nearside::admin
