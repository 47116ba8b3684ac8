#include "nearside/proxy/jobs.hpp"

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/net/promise.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/link.hpp"
#include "nearside/proxy/local_answers.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::proxy {

Jobs::Jobs(Proxy& proxy) : proxy_(proxy), reaper_([this] { finished_.clear(); }) {}

void Jobs::start(std::shared_ptr<upstream::Identity> identity, int database, Work work) {
  const auto job =
      running_.emplace(running_.end(), proxy_, std::move(identity), database, std::move(work));
  job->running.emplace(run(job)).start();
}

net::Async<> Jobs::run(std::list<Job>::iterator job) {
  try {
    co_await job->work(job->agent);
  } catch (const std::exception& error) {
    log::error("a background job failed: " + printable(error.what()));
  }
  finished_.splice(finished_.end(), running_, job);
  proxy_.loop.defer(reaper_);
}

void Jobs::answer(Reply reply, Answer work) {
  const Session& session = reply.client().session();
  start(session.identity, session.database,
        [reply = std::make_shared<Reply>(std::move(reply)),
         work = std::move(work)](Agent& agent) -> net::Async<> {
          try {
            const std::string result = co_await work(agent);
            reply->send(result);
          } catch (const std::exception& error) {
            reply->send(resp::error(error.what()));
          }
        });
}

const std::string* Jobs::run_first(Client& client, Answer work) {
  auto& prelude = client.attempt().prelude;
  if (!prelude) {
    prelude = std::make_shared<net::Promise<std::string>>();
    start(client.session().identity, client.session().database,
          [prelude, work = std::move(work)](Agent& agent) -> net::Async<> {
            std::string result;
            try {
              result = co_await work(agent);
            } catch (const std::exception& error) {
              result = resp::error(error.what());
            }
            prelude->give(agent.proxy().loop, std::move(result));
          });
  }
  if (prelude->value) return &*prelude->value;
  prelude->waiting.add(client.task());
  return nullptr;
}

std::optional<Step> await_job_turn(Client& client, const command::Call& call) {
  if (!client.is_idle()) return Step::wait;
  if (!client.proxy().topology.is_ready()) return await_topology(client, false);
  if (client.session().protocol == resp::Protocol::resp2 && client.links().subscriber() != nullptr)
    return route(client, call);  // Redis words the refusal
  if (queued_commands(client)) {
    return refuse(client, call, "ERR nearside: this command cannot be part of a transaction");
  }
  return std::nullopt;
}

}  // namespace nearside::proxy
