#include "nearside/jobs/jobs.hpp"

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/net/promise.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {

namespace {

struct Preludes {
  std::map<const Jobs*, std::shared_ptr<net::Promise<std::string>>> by_owner;
};

}  // namespace

Jobs::Jobs(const JobTools& tools) : tools_(tools), reaper_([this] { finished_.clear(); }) {}

void Jobs::start(std::shared_ptr<upstream::Identity> identity, int database, Work work) {
  const auto job =
      running_.emplace(running_.end(), tools_, std::move(identity), database, std::move(work));
  job->running.emplace(run(job)).start();
}

net::Async<> Jobs::run(std::list<Running>::iterator job) {
  try {
    co_await job->work(job->job);
  } catch (const std::exception& error) {
    log::error("a background job failed: " + printable(error.what()));
  }
  finished_.splice(finished_.end(), running_, job);
  tools_.loop.defer(reaper_);
}

void Jobs::answer(Reply reply, Answer work) {
  const Session& session = reply.client().session();
  start(session.identity(), session.database(),
        [reply = std::make_shared<Reply>(std::move(reply)),
         work = std::move(work)](Job& job) -> net::Async<> {
          try {
            const std::string result = co_await work(job);
            reply->send(result);
          } catch (const std::exception& error) {
            reply->send(resp::error(error.what()));
          }
        });
}

const std::string* Jobs::run_first(Client& client, Answer work) {
  auto& prelude = client.attempt().get<Preludes>().by_owner[this];
  if (!prelude) {
    prelude = std::make_shared<net::Promise<std::string>>();
    start(client.session().identity(), client.session().database(),
          [prelude, work = std::move(work)](Job& job) -> net::Async<> {
            std::string result;
            try {
              result = co_await work(job);
            } catch (const std::exception& error) {
              result = resp::error(error.what());
            }
            prelude->give(job.loop(), std::move(result));
          });
  }
  if (prelude->value) return &*prelude->value;
  prelude->waiting.add(client.task());
  return nullptr;
}

}  // namespace nearside::core
