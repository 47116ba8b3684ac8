#include "nearside/admin/cache_commands.hpp"

#include <fmt/format.h>

#include "explain.hpp"
#include "health.hpp"
#include "inspect.hpp"
#include "nearside/base/text.hpp"
#include "nearside/command/options.hpp"
#include "nearside/resp/writer.hpp"
#include "walks.hpp"

namespace nearside::admin {
namespace {

using command::Call;
using core::Client;
using core::Step;

Step health(const std::function<std::string()>& more, core::Proxy& proxy, Client& client,
            const Call& call) {
  return proxy.router().answer_locally(client, call, [&proxy, &client, more](Buffer& out) {
    proxy.identities().for_each([](upstream::Identity& identity) {
      identity.for_each_lane(std::mem_fn(&upstream::Lane::check_health));
    });
    resp::write_text(out, format_health(proxy) + more(), client.session().protocol());
  });
}

Step stats(core::Proxy& proxy, Client& client, const Call& call) {
  return proxy.router().answer_locally(client, call, [&proxy, &client](Buffer& out) {
    resp::write_text(out, proxy.format_stats(), client.session().protocol());
  });
}

// Nothing is sent now. The next read of each lane waits for one PING.
Step sync(core::Proxy& proxy, Client& client, const Call& call) {
  return proxy.router().answer_locally(client, call, [&proxy, &client](Buffer& out) {
    proxy.coherence().sync(read_clock());
    client.renew_arrival();
    out.append(resp::ok);
  });
}

Step get_local(core::Proxy& proxy, Client& client, const Call& call) {
  return proxy.router().answer_locally(
      client, call, [&proxy, &client, key = std::string(call.args[1])](Buffer& out) {
        cache::Entry* entry = proxy.reads().find_local_value(client, key);
        if (entry == nullptr) {
          resp::write_null(out, client.session().protocol());
          return;
        }
        proxy.coherence().store().record_hit(*entry);
        out.append(entry->value());
      });
}

Step get(core::Proxy& proxy, Client& client, const Call& call) {
  if (call.args.size() == 3 && is_word(call.args[2], "local"))
    return get_local(proxy, client, call);
  command::ReadOptions options;
  for (std::size_t i = 2; i < call.args.size(); ++i) {
    if (is_word(call.args[i], "fresh")) {
      options.fresh = true;
    } else if (is_word(call.args[i], "stale") && i + 1 < call.args.size()) {
      const auto ms = command::parse_ms(call.args[++i], 0);
      if (!ms) return proxy.router().refuse(client, call, command::needs_ms("STALE", 0));
      options.stale = std::chrono::milliseconds(*ms);
    } else {
      return proxy.router().refuse(client, call,
                                   is_word(call.args[i], "local")
                                       ? "ERR syntax error: LOCAL goes with no other option"
                                       : "ERR syntax error");
    }
  }
  if (options.fresh && !options.stale) options.stale = Duration::zero();
  const std::string bytes = resp::command({"GET", call.args[1]});
  const auto args = resp::split_request(bytes);
  Call plain = command::classify(args, bytes);
  plain.options = options;
  return proxy.stages().run(client, plain);
}

Step inspect(core::Proxy& proxy, Client& client, const Call& call) {
  return proxy.router().answer_locally(
      client, call, [&proxy, &client, key = std::string(call.args[1])](Buffer& out) {
        write_inspection(proxy, client, key, out);
      });
}

using Rights = std::vector<core::Right>;

Rights to_get(resp::Args keys) {
  Rights rights;
  for (const std::string_view key : keys) rights.push_back({core::Right::Kind::get, key});
  return rights;
}

// Any other CACHE.GET goes on as a GET.
Rights rights_for_get(resp::Args args) {
  return args.size() == 3 && is_word(args[2], "local") ? to_get(args.subspan(1, 1)) : Rights();
}

Rights rights_for_inspect(resp::Args args) {
  return to_get(args.subspan(1));
}

Rights rights_for_evict(resp::Args args) {
  return is_word(args[1], "key") ? to_get(args.subspan(2)) : Rights();
}

Step help(core::Proxy& proxy, Client& client, const Call& call) {
  return proxy.router().answer_locally(
      client, call, [&commands = proxy.added_commands().all()](Buffer& out) {
        resp::write_array(out, 2 * commands.size());
        for (const auto& [name, command] : commands) {
          resp::write_status(out, command.usage);
          resp::write_status(out, fmt::format("    {}", command.summary));
        }
      });
}

}  // namespace

void add_cache_commands(core::Proxy& proxy, std::function<std::string()> more_health) {
  const auto add = [&](command::Spec spec, const auto& run, std::string_view usage,
                       std::string_view summary, decltype(core::AddedCommand::needs) needs = {}) {
    proxy.added_commands().add(
        {spec, std::bind_front(run, std::ref(proxy)), usage, summary, nullptr, std::move(needs)});
  };
  add({"cache.advice", 1}, run_advice, "CACHE.ADVICE",
      "Suggest settings for the recent traffic, as YAML.");
  add({"cache.bigkeys", -1}, run_big_keys, "CACHE.BIGKEYS [<count>]",
      "Show the keys with the largest requests or replies of late.");
  add({"cache.evict", -3}, run_evict, "CACHE.EVICT KEY|PREFIX|PATTERN <arg> [<arg> ...]",
      "Drop keys from this process's cache. Redis is not changed.", rights_for_evict);
  // It goes through the stages again as a GET, so only its key is noted here.
  add({"cache.get", -2, 0, {1, 1}}, get, "CACHE.GET <key> [FRESH] [STALE <ms>] [LOCAL]",
      "As GET. FRESH skips the cache; STALE is stale_if_error for this call; LOCAL reads a LOCAL "
      "value.",
      rights_for_get);
  add({"cache.health", 1}, std::bind_front(health, std::move(more_health)), "CACHE.HEALTH",
      "Show each node's state, circuit breaker and round trip.");
  add({"cache.help", 1}, help, "CACHE.HELP", "Print this help.");
  add({"cache.hotkeys", -1}, run_hot_keys, "CACHE.HOTKEYS [<count>]", "Show the most read keys.");
  add({"cache.inspect", 2, command::flag::reads, {1, 1}}, inspect, "CACHE.INSPECT <key>",
      "Show how a key is cached, or why it is not.", rights_for_inspect);
  add({"cache.keys", -2}, run_keys, "CACHE.KEYS <pattern> [<count>]", "List cached keys.");
  add({"cache.prefixes", -1}, run_prefixes, "CACHE.PREFIXES [<count>]",
      "Show the busiest key prefixes, with their reads, writes and hit rate.");
  add({"cache.slowlog", -1}, run_slow_log, "CACHE.SLOWLOG [<count>|RESET]",
      "Show the latest slow commands and where their time went, or forget them.");
  add({"cache.stats", 1}, stats, "CACHE.STATS",
      "Show hits, misses by reason, memory and connections.");
  add({"cache.sync", 1}, sync, "CACHE.SYNC",
      "Make later reads see every write completed anywhere before now.");
}

}  // namespace nearside::admin
