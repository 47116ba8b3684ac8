#include "nearside/admin/cache_commands.hpp"

#include <set>

#include <fmt/format.h>

#include "health.hpp"
#include "inspect.hpp"
#include "nearside/base/text.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/probe.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::admin {
namespace {

using command::Call;
using proxy::answer_locally;
using proxy::Client;
using proxy::refuse;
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

Step get(Client& client, const Call& call) {
  proxy::ReadOptions options;
  for (std::size_t i = 2; i < call.args.size(); ++i) {
    if (is_word(call.args[i], "fresh")) {
      options.fresh = true;
    } else if (is_word(call.args[i], "stale") && i + 1 < call.args.size()) {
      const auto ms = parse_integer(call.args[++i]).value_or(-1);
      if (ms < 0 || ms > INT32_MAX)
        return refuse(client, call, "ERR STALE needs a number of milliseconds, up to 2147483647");
      options.stale = std::chrono::milliseconds(ms);
    } else {
      return refuse(client, call, "ERR syntax error");
    }
  }
  if (options.fresh && !options.stale) options.stale = Duration::zero();
  const std::string bytes = resp::command({"GET", call.args[1]});
  const auto args = resp::split_request(bytes);
  return proxy::route(client, command::classify(args, bytes), options);
}

Step inspect(Client& client, const Call& call) {
  return answer_locally(client, call, [&client, key = std::string(call.args[1])](Buffer& out) {
    write_inspection(client, key, out);
  });
}

enum class Selector : std::uint8_t { key, prefix, pattern };

std::size_t evict_matching(Client& client, Selector selector,
                           const std::vector<std::string>& texts) {
  cache::Store& store = client.proxy().coherence.store();
  std::set<cache::Scope> scopes;
  for (const upstream::Lane* lane : client.session().identity->lanes(client.session().database))
    scopes.insert(lane->scope());
  std::set<std::string> keys;
  if (selector == Selector::key) {
    for (const std::string& key : texts) {
      for (const cache::Scope scope : scopes) {
        if (store.erase_key(key, hash_bytes(key), scope, cache::Absence::evicted) > 0)
          keys.insert(key);
      }
    }
    return keys.size();
  }
  const auto doomed = [&](const cache::Entry& entry) {
    const auto selects = [&](const std::string& text) {
      return selector == Selector::prefix ? entry.name().starts_with(text)
                                          : glob_matches(text, entry.name());
    };
    if (!scopes.contains(entry.scope()) || std::ranges::none_of(texts, selects)) return false;
    keys.emplace(entry.name());
    return true;
  };
  store.erase_if(doomed, cache::Absence::evicted);
  return keys.size();
}

Step evict(Client& client, const Call& call) {
  auto selector = Selector::key;
  if (is_word(call.args[1], "prefix")) {
    selector = Selector::prefix;
  } else if (is_word(call.args[1], "pattern")) {
    selector = Selector::pattern;
  } else if (!is_word(call.args[1], "key")) {
    return refuse(client, call, "ERR syntax error: expected KEY, PREFIX or PATTERN");
  }
  const std::vector<std::string> texts(call.args.begin() + 2, call.args.end());
  return answer_locally(client, call, [&client, selector, texts](Buffer& out) {
    resp::write_integer(out, static_cast<std::int64_t>(evict_matching(client, selector, texts)));
  });
}

Step help(Client& client, const Call& call);

struct Command {
  std::string_view name;
  int arity;  // as in Redis
  Step (*run)(Client&, const Call&);
  std::string_view arguments;
  std::string_view summary;
};

constexpr auto commands = std::to_array<Command>({
    {"CACHE.GET", -2, get, " <key> [FRESH] [STALE <ms>]",
     "As GET. FRESH skips the cache; STALE is stale_if_error for this call."},
    {"CACHE.SYNC", 1, sync, "", "Make later reads see every write completed anywhere before now."},
    {"CACHE.EVICT", -3, evict, " KEY|PREFIX|PATTERN <arg> [<arg> ...]",
     "Drop keys from this process's cache. Redis is not changed."},
    {"CACHE.INSPECT", 2, inspect, " <key>", "Show how a key is cached, or why it is not."},
    {"CACHE.STATS", 1, stats, "", "Show hits, misses by reason, memory and connections."},
    {"CACHE.HEALTH", 1, health, "", "Show each node's state, circuit breaker and round trip."},
    {"CACHE.HELP", 1, help, "", "Print this help."},
});

Step help(Client& client, const Call& call) {
  return answer_locally(client, call, [](Buffer& out) {
    resp::write_array(out, 2 * commands.size());
    for (const Command& command : commands) {
      resp::write_status(out, fmt::format("{}{}", command.name, command.arguments));
      resp::write_status(out, fmt::format("    {}", command.summary));
    }
  });
}

}  // namespace

void add_cache_commands(proxy::Proxy& proxy) {
  for (const Command& command : commands) {
    proxy.added_commands[to_lower(command.name)] = [&command](Client& client, const Call& call) {
      const auto count = std::ssize(call.args);
      if (command.arity < 0 ? count >= -command.arity : count == command.arity) {
        return command.run(client, call);
      }
      return refuse(
          client, call,
          fmt::format("ERR wrong number of arguments for '{}' command", to_lower(command.name)));
    };
  }
}

}  // namespace nearside::admin
