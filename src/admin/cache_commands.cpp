#include "nearside/admin/cache_commands.hpp"

#include <fmt/format.h>

#include "health.hpp"
#include "inspect.hpp"
#include "nearside/base/text.hpp"
#include "nearside/command/options.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/local_answers.hpp"
#include "nearside/proxy/local_values.hpp"
#include "nearside/resp/writer.hpp"
#include "walks.hpp"

namespace nearside::admin {
namespace {

using command::Call;
using proxy::Client;
using proxy::Step;

Step health(Client& client, const Call& call) {
  return answer_locally(client, call, [&client](Buffer& out) {
    resp::write_text(out, format_health(client.proxy()), client.session().protocol);
  });
}

Step stats(Client& client, const Call& call) {
  return answer_locally(client, call, [&client](Buffer& out) {
    resp::write_text(out, format_stats(client.proxy()), client.session().protocol);
  });
}

// Nothing is sent now. The next read of each lane waits for one PING.
Step sync(Client& client, const Call& call) {
  return answer_locally(client, call, [&client](Buffer& out) {
    client.proxy().coherence.synced = read_clock();
    client.renew_arrival();
    out.append(resp::ok);
  });
}

Step get_local(Client& client, const Call& call) {
  return answer_locally(client, call, [&client, key = std::string(call.args[1])](Buffer& out) {
    cache::Entry* entry = find_local_value(client, key);
    if (entry == nullptr) {
      resp::write_null(out, client.session().protocol);
      return;
    }
    client.proxy().coherence.store().record_hit(*entry);
    out.append(entry->value());
  });
}

Step get(Client& client, const Call& call) {
  if (call.args.size() == 3 && is_word(call.args[2], "local")) return get_local(client, call);

  proxy::ReadOptions options;
  for (std::size_t i = 2; i < call.args.size(); ++i) {
    if (is_word(call.args[i], "fresh")) {
      options.fresh = true;
    } else if (is_word(call.args[i], "stale") && i + 1 < call.args.size()) {
      const auto ms = command::parse_ms(call.args[++i], 0);
      if (!ms) return refuse(client, call, command::needs_ms("STALE", 0));
      options.stale = std::chrono::milliseconds(*ms);
    } else {
      return refuse(client, call,
                    is_word(call.args[i], "local")
                        ? "ERR syntax error: LOCAL goes with no other option"
                        : "ERR syntax error");
    }
  }
  if (options.fresh && !options.stale) options.stale = Duration::zero();
  const std::string bytes = resp::command({"GET", call.args[1]});
  const auto args = resp::split_request(bytes);
  if (call.args.size() == 2) return dispatch(client, command::classify(args, bytes));
  const auto run = [&] { return route(client, command::classify(args, bytes), options); };
  if (!client.proxy().settings.rules.match(args[1]).has_codec()) return run();
  return client.proxy().values.with_opened_reply(client, {std::string(args[1])}, run);
}

Step inspect(Client& client, const Call& call) {
  return answer_locally(client, call, [&client, key = std::string(call.args[1])](Buffer& out) {
    write_inspection(client, key, out);
  });
}

Step hot_keys(Client& client, const Call& call) {
  const auto limit = call.args.size() == 1 ? 10 : parse_integer(call.args[1]).value_or(-1);
  if (call.args.size() > 2 || limit < 0)
    return refuse(client, call, "ERR syntax error: expected a count");
  return answer_locally(client, call, [&client, limit](Buffer& out) {
    const auto scopes = scopes_of(client);
    const auto top = client.proxy().hot_keys.top(
        static_cast<std::size_t>(limit), [&](cache::Scope scope) { return scopes.contains(scope); },
        read_clock());
    resp::write_array(out, top.size());
    for (const cache::HotKeys::Count& count : top) {
      resp::write_array(out, 2);
      resp::write_bulk(out, count.name);
      resp::write_integer(out, static_cast<std::int64_t>(count.reads));
    }
  });
}

Step help(Client& client, const Call& call) {
  return answer_locally(client, call, [&commands = client.proxy().added_commands](Buffer& out) {
    resp::write_array(out, 2 * commands.size());
    for (const auto& [name, command] : commands) {
      resp::write_status(out, command.usage);
      resp::write_status(out, fmt::format("    {}", command.summary));
    }
  });
}

}  // namespace

void add_cache_commands(proxy::Proxy& proxy) {
  proxy.added_commands.insert({
      {"cache.evict",
       {-3, run_evict, "CACHE.EVICT KEY|PREFIX|PATTERN <arg> [<arg> ...]",
        "Drop keys from this process's cache. Redis is not changed."}},
      {"cache.get",
       {-2, get, "CACHE.GET <key> [FRESH] [STALE <ms>] [LOCAL]",
        "As GET. FRESH skips the cache; STALE is stale_if_error for this call; LOCAL reads a LOCAL "
        "value."}},
      {"cache.health",
       {1, health, "CACHE.HEALTH", "Show each node's state, circuit breaker and round trip."}},
      {"cache.help", {1, help, "CACHE.HELP", "Print this help."}},
      {"cache.hotkeys", {-1, hot_keys, "CACHE.HOTKEYS [<count>]", "Show the most read keys."}},
      {"cache.inspect",
       {2, inspect, "CACHE.INSPECT <key>", "Show how a key is cached, or why it is not."}},
      {"cache.keys", {-2, run_keys, "CACHE.KEYS <pattern> [<count>]", "List cached keys."}},
      {"cache.stats",
       {1, stats, "CACHE.STATS", "Show hits, misses by reason, memory and connections."}},
      {"cache.sync",
       {1, sync, "CACHE.SYNC", "Make later reads see every write completed anywhere before now."}},
  });
}

}  // namespace nearside::admin
