#include "rule_policies.hpp"

#include "fallback.hpp"
#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/local_answers.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::refill {

using command::Call;
using command::Kind;
using proxy::Client;
using proxy::Step;

namespace {

bool gives_value(const Call& call) {
  if (call.kind != Kind::set) return call.spec->name.starts_with("get");
  return std::ranges::any_of(call.args.subspan(3),
                             [](std::string_view arg) { return is_word(arg, "get"); });
}

}  // namespace

Step Policies::run(Client& client, const Call& call) {
  if (proxy_.has_codecs) {
    const std::string_view objection = proxy_.values.find_objection(call);
    if (!objection.empty()) return refuse(client, call, objection);
  }
  if (call.kind == Kind::del && !client.holds_state())
    end_leases(client, {call.args.begin() + 1, call.args.end()});
  if (call.kind == Kind::del || call.kind == Kind::exec)
    return invalidation_.run_delete(client, call);
  if (call.has(command::flag::writes))
    return proxy_.values.with_sealed(client, call,
                                     [&](const Call& sealed) { return write(client, sealed); });

  const bool reads_value = call.has(command::flag::cacheable) && call.spec->name != "exists" &&
                           call.spec->name != "type";
  if (reads_value && !client.holds_state()) sliding_.note_reads(client, call.keys);
  const bool reads_through = (call.kind == Kind::get || call.kind == Kind::mget) &&
                             any_rule(proxy_, call.keys, &config::Rule::reads_through);
  return reads_through ? read_through_.run(client, call) : route(client, call);
}

// Redis does not announce the DEL of a missing key, which is what a key being loaded is. This
// goes ahead on the same lanes, at each try. It also takes a loader's copy of the value.
void Policies::end_leases(Client& client, const Strings& keys) {
  if (!proxy_.uses_leases) return;
  jobs_.start(client.session().identity, client.session().database,
              [commands = invalidation::revocations(keys, proxy_.topology.is_cluster())](
                  proxy::Agent& agent) -> net::Async<> { co_await agent.try_all(commands); });
}

Step Policies::write(Client& client, const Call& call) {
  const bool opens = gives_value(call) && any_rule(proxy_, call.keys, &config::Rule::has_codec);
  return around_write(client, call.has(command::flag::blocks) ? command::Keys() : call.keys,
                      {.takes = call.spec->name == "getdel", .opens = opens},
                      [&] { return route_with_ttls(client, call); });
}

Step Policies::around_write(Client& client, const command::Keys& keys, Manner manner,
                            const std::function<Step()>& run) {
  Strings moved;
  Strings copied;
  for (std::size_t i = 0; i < keys.size(); ++i) {
    const config::Rule& rule = proxy_.settings.rules.match(keys[i]);
    if (rule.fallback) moved.emplace_back(keys[i]);
    if (rule.keeps_copies() && !manner.is_leased) copied.emplace_back(keys[i]);
    if (rule.sliding_ttl > Duration::zero())
      sliding_.forget(*client.session().identity, client.session().database, keys[i]);
  }
  if (!copied.empty()) end_leases(client, copied);
  if (moved.empty())
    return manner.opens ? proxy_.values.with_opened_reply(client, {std::string(keys[0])}, run)
                        : run();
  return run_then(
      client, run,
      [this, moved = std::move(moved), manner](proxy::Reply reply, std::string_view outcome) {
        after_write(std::move(reply), outcome, moved, manner);
      });
}

void Policies::after_write(proxy::Reply reply, std::string_view outcome, const Strings& keys,
                           Manner manner) {
  if (resp::is_error(outcome) || outcome == resp::queued || outcome.empty()) {
    manner.opens ? proxy_.values.answer_opened(std::move(reply), outcome, keys)
                 : reply.send(outcome);
    return;
  }
  const bool has_acted = manner.takes || outcome == resp::ok || resp::integer_of(outcome) > 0;
  jobs_.answer(std::move(reply),
               [keys, has_acted, manner,
                outcome = std::string(outcome)](proxy::Agent& agent) -> net::Async<std::string> {
                 std::optional<std::string> older;
                 try {
                   if (manner.takes && resp::is_null(outcome))
                     older = co_await read_older(agent, keys[0]);
                   co_await limit_older(agent, keys, has_acted);
                 } catch (const proxy::JobError& error) {
                   log::warning("cannot limit the life of a key under fallback_prefix: " +
                                printable(error.what()));
                 }
                 if (older) co_return fmt::format("${}\r\n{}\r\n", older->size(), *older);
                 if (!manner.opens) co_return outcome;
                 co_return co_await agent.proxy().values.open_reply(agent, outcome, keys);
               });
}

}  // namespace nearside::refill
