#include "nearside/invalidation/regions.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/net/promise.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "selection.hpp"

namespace nearside::invalidation {
namespace {

using namespace std::chrono_literals;
using broker::Selector;
using core::Job;
using core::JobError;

using Answer = net::Promise<std::string>;  // an error, or nothing

net::Async<> await_success(Job& job, Answer& answer, Time deadline) {
  co_await answer.await(job.sleeper(), deadline);
  if (answer.value != "")
    throw JobError(answer.value.value_or("ERR no answer within regions.timeout"));
}

// Trying again would not help, and would hold up all later messages.
bool is_lasting(std::string_view error) {
  return resp::is_lack_of_rights(error) || resp::is_wrong_type(error) ||
         error.starts_with(too_deep) || error.starts_with("ERR DB index") ||
         error.starts_with("ERR SELECT is not allowed");
}

// Other regions act as their URL's user, on keys that may not exist here. So the caller must be one
// who could delete any key that starts as the prefix or pattern does, or the tag's index.
net::Async<> check_rights(Job& job, Selector selector, const Strings& args) {
  if (selector == Selector::key) co_return;
  for (const std::string& arg : args) {
    std::string key = selector == Selector::tag ? tag_index(arg) : arg;
    if (selector == Selector::pattern) key.resize(std::min(key.size(), key.find_first_of("*?[\\")));
    if (selector != Selector::pattern || key != arg) key += unique_token();
    const Command probe{resp::command({"UNLINK", key}), key};
    co_await job.run(probe);
  }
}

// A lane for a database that does not exist would try to connect for ever.
net::Async<> check_database(Job& job) {
  co_await job.await_topology();
  if (!job.identity().lanes(job.database()).empty()) co_return;
  const auto answer = std::make_shared<Answer>();
  upstream::Connection& control = job.identity().control(job.topology().home());
  const auto done = [answer, &loop = job.loop()](const upstream::Query::Replies& replies,
                                                 Time /*sent*/) {
    const std::string reply = replies.empty() ? "-ERR Redis cannot be reached\r\n" : replies[0];
    answer->give(loop, std::string(resp::is_error(reply) ? resp::text_of(reply) : ""));
  };
  control.send(std::make_unique<upstream::Query>(1, done))
      .append(resp::command({"SELECT", std::to_string(job.database())}));
  co_await await_success(job, *answer, never);
}

}  // namespace

Regions::Regions(core::Proxy& proxy, Counter& purged)
    : proxy_(proxy),
      purged_(purged),
      sent_(proxy.figures(), "region_sent", "Messages that the broker took."),
      unsent_(proxy.figures(), "region_unsent", "Invalidations that were not passed on."),
      applied_(proxy.figures(), "region_applied", "Messages from the broker, applied."),
      malformed_(proxy.figures(), "region_malformed", "Unreadable broker messages."),
      skipped_(proxy.figures(), "region_skipped", "Broker messages refused or dropped."),
      connected_(proxy.figures(), "region_connected", "1 while the broker is up.",
                 [this] { return state() == "up"; }),
      down_(proxy.figures(), "broker_down", "The broker cannot be reached.",
            [this] { return state() == "down"; }),
      jobs_(proxy.job_tools()) {
  if (proxy.settings().regions.is_on())
    broker_ = broker::open(proxy.loop(), proxy.settings().regions, *this);
}

std::string_view Regions::state() const {
  if (!broker_) return "off";
  return trouble_ == "" ? "up" : "down";
}

net::Async<> Regions::pass_on(Job& job, Selector selector, const Strings& args) {
  if (!broker_) co_return;
  const config::RegionSettings& settings = proxy_.settings().regions;
  const broker::Message message{settings.name, job.database(), selector, args};
  try {
    co_await check_rights(job, selector, args);
    for (std::string& text : broker::encode(message)) {
      const auto answer = std::make_shared<Answer>();
      broker_->publish(std::move(text), [answer, this](const std::string& error) {
        answer->give(proxy_.loop(), error.empty() ? "" : "ERR " + error);
      });
      // The broker's own error names the cause. librdkafka looks for timeouts only once a second.
      co_await await_success(job, *answer, read_clock() + settings.timeout + 2s);
      ++sent_;
    }
  } catch (const broker::BadMessage& error) {
    ++unsent_;
    throw JobError(fmt::format("ERR {}", error.what()));
  } catch (const JobError&) {
    ++unsent_;
    throw;
  }
}

// Deletions need no order, so a batch's messages are applied side by side.
void Regions::on_messages(std::vector<std::string> messages, std::function<void()> applied) {
  const auto finish_one = [this, applied = std::move(applied)] {
    if (--unapplied_ == 0) applied();
  };
  unapplied_ = 1;
  for (const std::string& text : messages) {
    broker::Message message;
    try {
      message = broker::decode(text);
    } catch (const broker::BadMessage& error) {
      ++malformed_;
      log::warning(fmt::format("skipping a malformed message from the broker: {}", error.what()));
      continue;
    }
    if (message.origin == proxy_.settings().regions.name) continue;
    ++unapplied_;
    const int database = message.database.value_or(proxy_.settings().upstream.url.database);
    jobs_.start(proxy_.identities().initial(), database,
                [this, message = std::move(message), finish_one](Job& job) -> net::Async<> {
                  co_await apply(job, message);
                  finish_one();
                });
  }
  finish_one();
}

net::Async<> Regions::apply(Job& job, const broker::Message& message) {
  for (Duration pause = 50ms;; pause = std::min<Duration>(2 * pause, 1s)) {
    try {
      co_await check_database(job);
      co_await job.await_any_key();
      Purge purge(job, purged_);
      co_await purge_selection(purge, message.selector, message.args);
      ++applied_;
      co_return;
    } catch (const std::exception& error) {
      const bool gives_up = is_lasting(error.what());
      log::warning(fmt::format("{} an invalidation from the broker: {}",
                               gives_up ? "skipping" : "will try again to apply",
                               printable(error.what())));
      if (gives_up) break;
    }
    co_await job.sleeper().sleep(read_clock() + pause);
  }
  ++skipped_;
}

void Regions::on_message_lost() {
  ++skipped_;
  log::warning("dropping an invalidation from the broker: too many are waiting to be applied");
}

void Regions::on_state(const std::string& trouble) {
  if (std::exchange(trouble_, trouble) == trouble) return;
  const std::string broker = proxy_.settings().regions.broker.to_string();
  if (trouble.empty()) {
    log::info("connected to broker " + broker);
  } else {
    log::warning(fmt::format("broker {}: {}", broker, trouble));
  }
}

}  // namespace nearside::invalidation
