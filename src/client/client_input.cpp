// Runs a client's commands, as far as its input and its earlier commands allow.
#include "nearside/client/client.hpp"
#include "nearside/client/clients.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

// After this much, the other clients get a turn.
constexpr std::size_t commands_per_turn = 2048;
constexpr std::size_t bytes_per_turn = 256 << 10;

constexpr std::size_t most_plain_hits = 32;

// No login is larger.
constexpr std::size_t largest_from_stranger = 256 << 10;

bool is_http(const resp::Request& request) {
  const auto& args = request.args;
  return request.was_inline && args.size() == 3 && args[2].starts_with("HTTP/") &&
         (args[1].starts_with('/') || args[1].starts_with("http") || args[1] == "*");
}

}  // namespace

void Client::add_work(std::unique_ptr<Work> work, std::size_t position) {
  work_.insert(work_.begin() + static_cast<std::ptrdiff_t>(std::min(position, work_.size())),
               std::move(work));
}

SharedBytes Client::keep(std::string_view request) {
  if (request.size() < memory::large || request.data() != input_.view().data() ||
      request.size() != taken_ || input_.size() > 2 * taken_)
    return SharedBytes(request);
  const std::string_view behind = lookahead();
  SharedBytes kept(input_, std::exchange(taken_, 0));
  input_.append(behind);
  return kept;
}

void Client::end_try(Step step) {
  last_step_ = step;
  blocks_ = false;
  if (step == Step::wait_for_barrier) barrier_since_ = std::min(barrier_since_, now_);
  if (step != Step::done) return;
  barrier_since_ = never;
  attempt_.clear();
  if (!rest_) claim_.release();
}

void Client::execute() {
  const std::size_t bytes_before = replies_.bytes();
  std::size_t next_prefetch = 1;  // so that a client without a pipeline does not pay for it
  std::size_t hits_to_try = most_plain_hits;
  starved_ = false;
  if (rest_ && !pass_rest()) return;
  for (std::size_t commands = 0;
       (work_.empty() || finish_earlier_work()) && phase_ == Phase::open;) {
    starved_ = input_.empty();
    if (starved_) break;
    if (commands >= commands_per_turn || replies_.bytes() > bytes_before + bytes_per_turn) {
      yield();
      break;
    }
    if (sequence_.has(Order::bars_all) || !has_room()) break;
    const std::size_t hits = last_step_ == Step::done ? execute_plain_hits(hits_to_try) : 0;
    // Among other commands it looks ahead less far, as most of that work would be wasted.
    const bool all_hit = hits == hits_to_try;
    hits_to_try = all_hit ? std::min(2 * hits_to_try, most_plain_hits) : 1;
    commands += hits;
    if (hits > 0) continue;
    if (commands >= next_prefetch)
      next_prefetch = commands + 1 + clients_.handler_.prefetch(input_.view());
    if (!execute_one()) break;
    ++commands;
  }
  // Redis ends a tunnel, when it has answered all that it can.
  if (starved_ && left_ != never && phase_ == Phase::open && !is_tunnel()) phase_ = Phase::draining;
}

// Returns whether new commands may run.
bool Client::finish_earlier_work() {
  while (!work_.empty()) {
    Work* work = work_.back().get();
    if (work->advance()) {
      work_.erase(std::ranges::find(work_, work, &std::unique_ptr<Work>::get));
    } else if (work_.back().get() == work) {
      return false;
    }
  }
  return true;
}

std::size_t Client::execute_plain_hits(std::size_t most) {
  taken_ = 0;
  const std::size_t hits = clients_.handler_.serve_hits(*this, most);
  if (hits == 0) return 0;
  input_.consume(taken_);
  scanner_ = {};  // it may have seen the start of the first
  has_spoken_ = true;

  clients_.count_commands(hits);
  return hits;
}

// Returns whether the next command may follow at once.
bool Client::execute_one() {
  if (is_tunnel()) {
    if (!connections_->pass(input_.view())) return false;
    input_.clear();
    return true;
  }
  resp::Request& request = clients_.request_;
  const resp::RequestLimits limits{limits_.request_size, is_admitted(),
                                   clients_.environment_.quoting};
  const resp::Scan scan = scanner_.scan(input_.view(), limits, request);
  if (scan == resp::Scan::invalid) return reject(request.error);
  if (scan == resp::Scan::incomplete) {
    if (scanner_.least_size() > largest_from_stranger && session_.identity()->is_locked_out()) {
      clients_.handler_.recheck_login(*this);
      return reject("ERR Protocol error: unauthenticated bulk length");
    }
    starved_ = (scanner_.least_size() < memory::large && !must_spill_) || await_request(request);
    return false;
  }

  taken_ = request.consumed;
  if (request.args.empty()) {
    session_.set_skips_reply(false);
    input_.consume(taken_);
    return true;
  }
  if (!has_spoken_ && is_http(request)) {
    close("it sent an HTTP request to the Redis port");
    return false;
  }

  if (request.args.size() * memory::cost_of_key >= memory::large && !may_run_long(request))
    return false;
  end_try(clients_.handler_.run(*this, request));
  if (last_step_ != Step::done) return false;

  end_command();
  return true;
}

void Client::end_command() {
  if (!clients_.muted_reply_.empty()) {
    drop_reply(clients_.muted_reply_.view());
    clients_.muted_reply_.clear();
  }
  clients_.count_commands(1);
  has_spoken_ = true;
  needs_whole_ = must_spill_ = false;
  claimed_ = never;
  session_.end_command();
  input_.consume(taken_);
}

// The client stays open until its earlier commands are answered, so that we see it if it leaves.
bool Client::reject(std::string_view error) {
  if (!is_idle()) return false;
  ++clients_.protocol_errors_;
  out().append(resp::error(error));
  phase_ = Phase::draining;
  return false;
}

}  // namespace nearside::core
