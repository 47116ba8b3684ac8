#include "flusher.hpp"

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/invalidation/cluster_write.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::durable {
namespace {

using namespace std::chrono_literals;
using core::Job;

constexpr std::size_t batch_bytes = 2 << 20;
// While Redis takes nothing, there is no point in reading much from the log for each try.
constexpr std::size_t trial_bytes = 64 << 10;

invalidation::TaggedWrite as_of_now(const QueuedWrite& write) {
  const std::int64_t ttl_ms = write.deadline_ms == 0
                                  ? rules::no_ttl
                                  : std::max<std::int64_t>(1, write.deadline_ms - unix_ms());
  return {write.name.second, write.value, ttl_ms, "", write.indexes, write.life};
}

Job::Command command_for(const QueuedWrite& write) {
  const std::string& key = write.name.second;
  return {write.is_plain() ? invalidation::plain_set(as_of_now(write))
                           : write_at_once(as_of_now(write)),
          key,
          {},
          command::flag::writes};
}

}  // namespace

Flusher::Flusher(core::Proxy& proxy, invalidation::Pruner& pruner, WriteQueue& queue,
                 Journal& journal, RefusedWrites& refused, Counters counters)
    : proxy_(proxy),
      pruner_(pruner),
      queue_(queue),
      journal_(journal),
      refused_(refused),
      counters_(counters),
      jobs_(proxy.job_tools()) {
  jobs_.start(proxy.identities().initial(), 0, [this](Job& job) { return run(job); });
}

void Flusher::on_added() {
  proxy_.loop().wake(resting_);
}

void Flusher::hurry() {
  is_hurried_ = true;
  proxy_.loop().wake(resting_);
}

net::Async<> Flusher::run(Job& job) {
  job_ = &job;
  job.make_perishable();
  bool is_stuck = false;
  for (Time due = never;;) {
    const config::WriteBehindSettings settings = proxy_.settings().write_behind;
    if (queue_.empty()) is_hurried_ = is_failing_ = false;
    due = queue_.empty() ? never : std::min(due, read_clock() + settings.interval);
    if (!is_hurried_ && queue_.size() < settings.batch && read_clock() < due) {
      resting_.add(job.sleeper().task());
      co_await job.sleeper().sleep(due);
      continue;
    }

    is_hurried_ = false;
    const Time began = read_clock();
    const std::int64_t newest = journal_.newest();
    std::string error;
    const Batch batch = co_await take_batch(job, is_stuck ? trial_bytes : batch_bytes, error);
    const Errors errors = co_await send(job, batch, error);
    const Batch done = co_await settle(job, errors, error);
    if (!done.empty()) co_await confirm(job, done, error);
    is_stuck = done.empty();
    is_failing_ = !error.empty();
    if (is_failing_) {
      if (std::exchange(error_, error) != error)
        log::warning("cannot flush queued writes: " + printable(error));
      failed_ = began;
    }
    proxy_.loop().wake(waiting_);
    due = queue_.oldest() <= newest ? long_ago : never;
    if (is_failing_) co_await job.sleeper().sleep(read_clock() + 20ms);
  }
}

// A write that cannot be read back is left out, and stays in the queue.
net::Async<Flusher::Batch> Flusher::take_batch(Job& job, std::size_t most_bytes,
                                               std::string& error) {
  const auto loaded = std::make_shared<net::Promise<Journal::Loaded>>();
  journal_.load(
      queue_.next_batch(proxy_.settings().write_behind.batch, most_bytes, is_failing_),
      [this, loaded](Journal::Loaded result) { loaded->give(proxy_.loop(), std::move(result)); });
  co_await loaded->await(job.sleeper());
  if (!loaded->value->error.empty()) error = "ERR " + loaded->value->error;
  co_return std::move(loaded->value->writes);
}

// Gives the writes that have an outcome. `error` is set if the others could not be sent.
net::Async<Flusher::Errors> Flusher::send(Job& job, const Batch& batch, std::string& error) {
  if (batch.empty()) co_return Errors();
  job.use_identity(proxy_.identities().initial());
  job.use_database(batch[0]->name.first);
  Errors errors;
  Batch direct;
  Job::Commands commands;
  try {
    co_await job.await_topology();
    for (const WriteQueue::Write& write : batch) {
      // Whatever Redis holds by now may be newer, so an expired write does not delete it.
      if (write->has_expired()) {
        errors.emplace_back(write, "");
        continue;
      }
      if (!write->indexes.empty()) pruner_.note_use(job, write->indexes, rules::no_ttl);
      if (write->indexes.empty() || !proxy_.topology().is_cluster()) {
        direct.push_back(write);
        continue;
      }
      try {
        const invalidation::TaggedWrite tagged = as_of_now(*write);
        co_await write_on_cluster(job, tagged, resp::Protocol::resp3);
        errors.emplace_back(write, "");
      } catch (const core::JobError& failure) {
        errors.emplace_back(write, failure.what());
      }
    }
    for (const WriteQueue::Write& write : direct) commands.push_back(command_for(*write));
    const Job::Replies replies = co_await job.try_all(commands);
    for (std::size_t i = 0; i < direct.size(); ++i)
      errors.emplace_back(direct[i], resp::is_error(replies[i]) ? resp::text_of(replies[i]) : "");
  } catch (const core::JobError& failure) {
    error = failure.what();
  }
  co_return errors;
}

// Gives the writes that may leave the queue: those that Redis took, and those that are set aside.
net::Async<Flusher::Batch> Flusher::settle(Job& job, const Errors& errors, std::string& error) {
  Batch done;
  for (const auto& [write, its_error] : errors) {
    if (its_error.empty()) {
      ++counters_.flushed;
      refused_.remove_soon(write->name);
    } else if (!is_refusal_for_good(its_error)) {
      error = its_error;
      continue;
    } else if (queue_.has(*write)) {  // or else a later write has replaced it
      try {
        co_await refused_.add(job.sleeper(), *write, its_error);
        ++counters_.refused;
      } catch (const std::runtime_error& failure) {
        error = std::string("ERR ") + failure.what();
        continue;
      }
    }
    done.push_back(write);
  }
  co_return done;
}

net::Async<> Flusher::confirm(Job& job, const Batch& done, std::string& error) {
  const auto logged = std::make_shared<net::Promise<std::string>>();
  journal_.add_done(
      done, [this, logged](const std::string& failure) { logged->give(proxy_.loop(), failure); });
  co_await logged->await(job.sleeper());
  if (!logged->value->empty()) error = "ERR " + *logged->value;
}

}  // namespace nearside::durable
