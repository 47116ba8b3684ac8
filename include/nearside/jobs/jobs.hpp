// Owns coroutines that work in Redis, each with a job of its own.
#pragma once

#include <functional>
#include <list>

#include "nearside/command/call.hpp"
#include "nearside/jobs/job.hpp"

namespace nearside::core {

class Jobs {
 public:
  using Work = std::function<net::Async<>(Job&)>;
  using Answer = std::function<net::Async<std::string>(Job&)>;

  explicit Jobs(const JobTools& tools);

  // A JobError that it lets out is logged.
  void start(std::shared_ptr<upstream::Identity> identity, int database, Work work);

  // Runs as the reply's client, to its end even if that leaves. The client gets the result, or the
  // JobError.
  void answer(Reply reply, Answer work);

  // For work that must be done before the client's current command, at most one piece for each
  // Jobs. It gives null while the client must wait, and then the result, or the JobError.
  const std::string* run_first(Client& client, Answer work);

 private:
  struct Running {
    Running(const JobTools& tools, std::shared_ptr<upstream::Identity> identity, int database,
            Work its_work)
        : job(tools, std::move(identity), database), work(std::move(its_work)) {}

    Job job;
    Work work;
    std::optional<net::Async<>> running;
  };

  net::Async<> run(std::list<Running>::iterator job);

  const JobTools& tools_;
  std::list<Running> running_;
  std::list<Running> finished_;
  net::Task reaper_;
};

}  // namespace nearside::core
