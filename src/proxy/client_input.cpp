// Runs a client's commands, as far as its input and its earlier commands allow.
#include "cluster_pubsub.hpp"
#include "nearside/proxy/client.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/link.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"
#include "plain_hits.hpp"
#include "prefetch.hpp"
#include "retries.hpp"
#include "split.hpp"

namespace nearside::proxy {
namespace {

// After this much, the other clients get a turn.
constexpr std::size_t commands_per_turn = 2048;
constexpr std::size_t bytes_per_turn = 256 << 10;

// No login is larger.
constexpr std::size_t largest_from_stranger = 256 << 10;

bool is_http(const resp::Request& request) {
  const auto& args = request.args;
  return request.was_inline && args.size() == 3 && args[2].starts_with("HTTP/") &&
         (args[1].starts_with('/') || args[1].starts_with("http") || args[1] == "*");
}

}  // namespace

void Client::start_split(std::unique_ptr<Split> split) {
  split_ = std::move(split);
}

void Client::execute() {
  const std::size_t bytes_before = replies_.bytes();
  std::size_t next_prefetch = 1;  // so that a client without a pipeline does not pay for it
  bool all_hit = attempt_.last == Step::done;
  starved_ = false;
  for (std::size_t commands = 0; finish_earlier_work() && phase_ == Phase::open;) {
    starved_ = input_.empty();
    if (starved_) break;
    if (commands >= commands_per_turn || replies_.bytes() > bytes_before + bytes_per_turn) {
      proxy_.loop.yield(task_);
      break;
    }
    if (sequence_.has(Order::bars_all) || !has_room()) break;
    if (const std::size_t hits = all_hit ? execute_plain_hits() : 0) {
      commands += hits;
      continue;
    }
    all_hit = false;
    if (commands >= next_prefetch)
      next_prefetch = commands + 1 + prefetch_entries(proxy_.coherence.store(), input_.view());
    if (!execute_one()) break;
    ++commands;
  }
  // Redis ends a tunnel, when it has answered all that it can.
  if (starved_ && left_ != never && phase_ == Phase::open && links_.tunnel() == nullptr)
    phase_ = Phase::draining;
}

// Returns whether new commands may run.
bool Client::finish_earlier_work() {
  if (slice_) {
    if (!(*slice_)()) {
      proxy_.loop.yield(task_);
      return false;
    }
    slice_.reset();
  }
  if (retries_) {
    if (!retries_->advance()) return false;
    retries_.reset();
  }
  if (!split_ && !sequel_ && !links_.lost_channels.empty() && phase_ == Phase::open) {
    if (!is_idle()) return false;
    restore_shard_channels(*this);
  }
  if (split_) {
    if (!split_->advance()) return false;
    split_.reset();
  }
  if (sequel_) {
    if (!is_idle()) return false;
    run_sequel();
  }
  return true;
}

void Client::run_sequel() {
  const std::unique_ptr<Sequel> sequel = std::move(sequel_);
  session_.skip_reply = sequel->skips_reply;
  Reply reply(*this, Order::bars_all);
  session_.skip_reply = false;
  sequel->then(std::move(reply), sequel->outcome.view());
}

std::size_t Client::execute_plain_hits() {
  taken_ = 0;
  const std::size_t hits = serve_plain_hits(*this);
  if (hits == 0) return 0;
  input_.consume(taken_);
  scanner_ = {};  // it may have seen the start of the first
  has_spoken_ = true;
  answered_here_ += static_cast<std::uint32_t>(hits);
  proxy_.stats.commands += hits;
  return hits;
}

// Returns whether the next command may follow at once.
bool Client::execute_one() {
  if (Link* tunnel = links_.empty() ? nullptr : links_.tunnel()) {
    if (!tunnel->pass(input_.view())) return false;
    input_.clear();
    return true;
  }
  resp::Request& request = proxy_.request;
  const resp::RequestLimits limits{proxy_.settings.limits.request_size, is_admitted()};
  const resp::Scan scan = scanner_.scan(input_.view(), limits, request);
  if (scan == resp::Scan::invalid) return reject(request.error);
  if (scan == resp::Scan::incomplete) {
    if (input_.size() > largest_from_stranger && session_.identity->is_locked_out()) {
      watch_anonymous_access(*this, proxy_.topology.home());
      return reject("ERR Protocol error: unauthenticated bulk length");
    }
    starved_ = true;
    return false;
  }

  taken_ = request.consumed;
  if (!request.args.empty()) {
    if (!std::exchange(has_spoken_, true) && is_http(request)) {
      close("it sent an HTTP request to the Redis port");
      return false;
    }
    const command::Call call = command::classify(request.args, request.bytes);
    const ReplyQueue::Ticket ticket = replies_.next_ticket();
    attempt_.blocks = call.has(command::flag::blocks);
    attempt_.last =
        proxy_.tracer.wants_next() ? proxy_.tracer.trace(*this, call) : dispatch(*this, call);
    if (attempt_.last != Step::done) return false;
    if (replies_.next_ticket() == ticket) ++answered_here_;
    ++proxy_.stats.commands;
    attempt_ = {};
  }
  session_.skip_reply = false;
  input_.consume(taken_);
  return true;
}

// The client stays open until its earlier commands are answered, so that we see it if it leaves.
bool Client::reject(std::string_view error) {
  if (!is_idle()) return false;
  ++proxy_.stats.protocol_errors;
  out().append(resp::error(error));
  phase_ = Phase::draining;
  return false;
}

}  // namespace nearside::proxy
