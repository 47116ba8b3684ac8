#include "nearside/invalidation/tagging.hpp"

#include "nearside/invalidation/cluster_write.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::invalidation {
namespace {

using command::Call;
using core::Client;
using core::Job;
using core::Step;
namespace flag = command::flag;

// Unlike a client's script, this one is known to write no key of the application's but its first.
Step route_script(core::Router& router, Client& client, const std::string& request,
                  command::Flags flags) {
  const auto args = resp::split_request(request);
  Call call = command::classify(args, request);
  call.flags = flags | flag::untracked;
  call.shape = resp::Shape::plain;
  call.keys = {&args[3], {}, 1};
  return router.route(client, call);
}

Step set_local(core::Router& router, Client& client, const Call& call, SetOptions options) {
  return router.answer_locally(
      client, call, [&reads = router.reads(), &client, options = std::move(options)](Buffer& out) {
        const TaggedWrite& write = options.write;
        const bool exists = reads.find_local_value(client, write.key) != nullptr;
        if (!write.condition.empty() && exists != (write.condition == "XX")) {
          resp::write_null(out, client.session().protocol());
          return;
        }
        const bool fits =
            reads.store_local_value(client, write.key, write.value, write.ttl_ms, options.priority);
        out.append(
            fits ? resp::ok
                 : "-ERR nearside: the value does not fit cache.max_entry_size or the cache\r\n");
      });
}

net::Async<std::string> tag_on_cluster(Job& job, const std::string& key, const Strings& indexes) {
  const Command question = ttl_for_tagging(key);
  const std::string answer = co_await job.run(question);
  const std::int64_t ttl_ms = resp::integer_of(answer).value_or(no_ttl);
  if (ttl_ms < no_ttl) co_return ":0\r\n";
  const Commands enlistments = enlist(key, ttl_ms, indexes);
  co_await job.run_all(enlistments);
  co_return ":1\r\n";
}

}  // namespace

Tagging::Tagging(core::Proxy& proxy, Pruner& pruner, rules::TtlPolicy& ttls, LeasedWrite run_leased)
    : proxy_(proxy),
      pruner_(pruner),
      ttls_(ttls),
      run_leased_(std::move(run_leased)),
      jobs_(proxy.job_tools()) {
  proxy.added_commands().add(
      {{"cache.set", -3, flag::writes, {1, 1}},
       std::bind_front(&Tagging::run_set, this),
       "CACHE.SET <key> <value> [EX <s>|PX <ms>] [NX|XX] [TAG <tag>]... [DEPENDS <key>]... "
       "[STALE <ms>] [LEASE <token>] [DURABILITY <level>] [PRIORITY <level>] [LOCAL]",
       "As SET. The key goes when a tag of it, or a key that it depends on, is invalidated.",
       [](resp::Args args) { return has_set_option(args, "local"); },
       // A key's priority is changed before the write reaches Redis.
       [&store = proxy.coherence().store()](resp::Args args) {
         const bool acts_here = has_set_option(args, "local") || has_set_option(args, "priority") ||
                                store.has_priority(args[1]);
         return acts_here ? std::vector<core::Right>{{core::Right::Kind::set, args[1]}}
                          : std::vector<core::Right>();
       }});
  proxy.added_commands().add({{"cache.tag", -3, flag::annotates, {1, 1}},
                              std::bind_front(&Tagging::run_tag, this),
                              "CACHE.TAG <key> <tag> [<tag> ...]",
                              "Tag a key of any type."});
}

Step Tagging::run_set(Client& client, const Call& call) {
  auto parsed = parse_set(call.args);
  if (const auto* error = std::get_if<std::string>(&parsed))
    return proxy_.router().refuse(client, call, *error);
  auto& options = std::get<SetOptions>(parsed);
  if (options.is_local) return set_local(proxy_.router(), client, call, std::move(options));
  if (options.durability > config::Durability::immediate &&
      proxy_.settings().write_behind.directory.empty())
    return proxy_.router().refuse(client, call,
                                  "ERR nearside: that DURABILITY needs write_behind.directory");
  if (const auto step = proxy_.router().await_redis(client)) return *step;
  return write(client, call, std::move(options));
}

Step Tagging::write(Client& client, const Call& call, SetOptions options) {
  proxy_.coherence().store().set_priority(call.args[1], options.priority);
  TaggedWrite& write = options.write;
  const std::int64_t ttl_ms = ttls_.ttl_for(write.key, write.ttl_ms, write.condition == "NX");
  if (options.stale_ms > 0 && ttl_ms == no_ttl)
    return proxy_.router().refuse(client, call, "ERR STALE needs EX or PX, or a rule with a ttl");
  if (options.lease) return run_leased_(client, call, std::move(options));

  write.ttl_ms = ttl_ms;
  write.plan_life(proxy_.settings().rules.match(write.key), {.stale_ms = options.stale_ms});
  if (!write.indexes.empty() || write.life) return write_tagged(client, call, std::move(write));
  const std::string request = plain_set(options.write);
  const auto args = resp::split_request(request);
  return proxy_.router().route(client, command::classify(args, request));
}

Step Tagging::write_tagged(Client& client, const Call& call, TaggedWrite write) {
  if (!write.indexes.empty()) pruner_.note_use(client.session(), write.indexes, write.ttl_ms);
  if (!proxy_.topology().is_cluster() || write.indexes.empty()) {
    return route_script(proxy_.router(), client, write_at_once(write),
                        flag::writes | (write.condition == "NX" ? flag::hands_off : 0));
  }
  return start_on_cluster(
      client, call, [write = std::move(write), protocol = client.session().protocol()](Job& job) {
        return write_on_cluster(job, write, protocol);
      });
}

Step Tagging::run_tag(Client& client, const Call& call) {
  Strings indexes;
  for (const std::string_view tag : call.args.subspan(2)) indexes.push_back(tag_index(tag));
  if (const std::string fault = find_fault(indexes); !fault.empty())
    return proxy_.router().refuse(client, call, fault);
  if (const auto step = proxy_.router().await_redis(client)) return *step;

  pruner_.note_use(client.session(), indexes, no_ttl);
  if (!proxy_.topology().is_cluster())
    return route_script(proxy_.router(), client, tag_at_once(call.args[1], indexes), 0);
  return start_on_cluster(client, call, [key = std::string(call.args[1]), indexes](Job& job) {
    return tag_on_cluster(job, key, indexes);
  });
}

// A pipeline's tagged writes go side by side while they are for different slots. Any other command
// has another route, and so waits for them.
Step Tagging::start_on_cluster(Client& client, const Call& call, core::Jobs::Answer work) {
  if (client.holds_state()) {
    if (const auto step = proxy_.router().await_own_turn(client, call)) return *step;
  }
  constexpr std::size_t largest_in_company = 16 << 10;
  if (call.bytes.size() > largest_in_company && !client.is_idle()) return Step::wait;
  core::Sequence& sequence = client.sequence();
  const upstream::Slot slot = upstream::slot_of(call.args[1]);
  if (!sequence.take_route(core::Sequence::route_of(this)) || sequence.is_guarded(slot, true))
    return Step::wait;
  sequence.guard(slot, true);
  jobs_.answer(core::Reply(client, core::Order::bars_hits), std::move(work));
  return Step::done;
}

}  // namespace nearside::invalidation
