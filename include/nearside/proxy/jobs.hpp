// Owns coroutines that work in Redis, each with an agent of its own.
#pragma once

#include <functional>
#include <list>

#include "nearside/command/call.hpp"
#include "nearside/proxy/agent.hpp"
#include "nearside/proxy/client.hpp"

namespace nearside::proxy {

class Jobs {
 public:
  using Work = std::function<net::Async<>(Agent&)>;
  using Answer = std::function<net::Async<std::string>(Agent&)>;

  explicit Jobs(Proxy& proxy);

  // A JobError that it lets out is logged.
  void start(std::shared_ptr<upstream::Identity> identity, int database, Work work);

  // Runs as the reply's client, to its end even if that leaves. The client gets the result, or the
  // JobError.
  void answer(Reply reply, Answer work);

  // For work that must be done before the client's current command. It gives null while the client
  // must wait, and then the result, or the JobError.
  const std::string* run_first(Client& client, Answer work);

 private:
  struct Job {
    Job(Proxy& proxy, std::shared_ptr<upstream::Identity> identity, int database, Work its_work)
        : agent(proxy, std::move(identity), database), work(std::move(its_work)) {}

    Agent agent;
    Work work;
    std::optional<net::Async<>> running;
  };

  net::Async<> run(std::list<Job>::iterator job);

  Proxy& proxy_;
  std::list<Job> running_;
  std::list<Job> finished_;
  net::Task reaper_;
};

// For a command that is a job, and so cannot be part of a transaction. Nothing means "go ahead";
// otherwise the client must wait, or has been answered.
std::optional<Step> await_job_turn(Client& client, const command::Call& call);

}  // namespace nearside::proxy
