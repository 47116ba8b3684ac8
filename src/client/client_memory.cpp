// How a client stays within the memory budget: its large requests, and what it may hold.
#include "nearside/client/client.hpp"
#include "nearside/client/clients.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using Answer = memory::Claim::Answer;

// Smaller requests never stream: a shared lane cannot wait for one client's bytes.
using upstream::largest_on_lane;

}  // namespace

// For a request that is large and unfinished. Returns whether more of it may be read.
bool Client::await_request(resp::Request& request) {
  const std::size_t size = scanner_.least_size();
  const bool fits_memory = size <= budget_.shares().largest_whole();
  const bool may_stream = !fits_memory || (size > largest_on_lane && !needs_whole_);
  if (may_stream && start_streaming(request, fits_memory)) return false;

  // Bytes that do not come are not kept room for. It claims again when they do.
  constexpr Duration lapse = std::chrono::milliseconds(20);
  if (claimed_ != never && now_ >= std::max(claimed_, arrival_) + lapse) {
    claim_.release();
    return true;
  }

  // The length of many arguments is not known. Requests that grow bit by bit could wait for each
  // other.
  const std::size_t wanted = scanner_.missing_args() > 8 ? std::max(size, largest_on_lane) : size;
  const Answer answer = claim_.ask(budget_, budget_.claim_for_whole(wanted), task_);
  claimed_ = answer == Answer::granted ? std::min(claimed_, now_) : never;
  if (answer == Answer::refused) start_streaming(request, false);
  if (answer != Answer::granted) return false;
  wake_at(std::max(claimed_, arrival_) + lapse);
  // A length is believed only when a good part of it has come.
  if (size <= largest_on_lane && input_.size() >= size / 16) input_.prepare(size - input_.size());
  return true;
}

// False if the request must be held whole.
bool Client::start_streaming(resp::Request& request, bool fits_memory) {
  if (!is_idle()) return true;
  resp::Unfinished unfinished = scanner_.scan_head(input_.view(), request);
  unfinished.fits_memory = fits_memory;
  const std::size_t head_size = taken_ = request.consumed;
  const std::optional<Step> step = clients_.handler_.run_head(*this, request, unfinished);
  needs_whole_ = !step;
  if (!step) return false;
  end_try(*step);
  if (*step != Step::done) return true;
  rest_ = std::make_unique<resp::RestScanner>(head_size, unfinished.missing);
  scanner_ = {};
  end_command();
  wake();
  return true;
}

// Returns whether the request has ended, and the next may run.
bool Client::pass_rest() {
  if (!connections_->has_room_for_rest()) return false;
  resp::Request& request = clients_.request_;
  const resp::Scan scan = rest_->scan(input_.view(), {limits_.request_size}, request);
  const bool is_cut_short = scan == resp::Scan::incomplete && left_ != never;
  if (scan == resp::Scan::invalid || is_cut_short) {
    rest_.reset();
    connections_->abandon_rest();
    if (!is_cut_short) {
      ++clients_.protocol_errors_;
      out().append(resp::error(request.error));
    }
    close_after_replies();
    return false;
  }
  starved_ = scan == resp::Scan::incomplete;
  connections_->pass_rest(input_.view().substr(0, request.consumed), !starved_);
  input_.consume(request.consumed);
  if (!starved_) rest_.reset();
  return !starved_;
}

// For a request with many arguments. If it has waited in vain it runs all the same, since it is
// here.
bool Client::may_run_long(const resp::Request& request) {
  const std::size_t cost =
      std::min(request.args.size() * memory::cost_of_key, budget_.shares().buffers() / 2);
  return cost <= budget_.share() || claim_.ask(budget_, cost, task_) != Answer::wait;
}

std::optional<Step> Client::await_memory(std::size_t bytes) {
  if (bytes <= budget_.share()) return std::nullopt;
  const Answer answer = claim_.ask(budget_, bytes, task_);
  if (answer == Answer::granted) return std::nullopt;
  if (answer == Answer::wait) return Step::wait;
  out().append(resp::error(budget_.reply_too_large()));
  return Step::done;
}

std::size_t Client::largest_built_reply() const {
  const std::size_t most = std::max(limits_.reply_backlog, clients_.settings_.cache.max_entry_size);
  return std::min(most, allowance());
}

std::size_t Client::window() const {
  return std::max(std::min<std::size_t>(budget_.share(), 1 << 20), loan_.granted());
}

// Many clients write a whole pipeline before they read a reply. One whose input and output have
// both stopped may be such a client, so it is lent more room, up to limits.reply_backlog.
void Client::borrow_if_stuck() {
  constexpr Duration patience = std::chrono::milliseconds(50);
  if (!has_output()) {
    loan_.release();
    return;
  }
  if (left_ != never || !is_open() || wants_input() || last_step_ == Step::wait_for_barrier ||
      loan_.granted() >= limits_.reply_backlog)
    return;
  if (now_ < unread_since_ + patience) {
    wake_at(unread_since_ + patience);
    return;
  }
  const std::size_t wanted = 2 * std::max({input_.size(), loan_.granted(), memory::large});
  if (loan_.ask(budget_, std::min(wanted, limits_.reply_backlog), task_) == Answer::granted)
    yield();
}

Time Client::stuck_since() const {
  if (held_bytes() < memory::large) return never;
  if (!starved_ || !is_idle()) return unread_since_;
  return std::min(unread_since_, claimed_ == never ? arrival_ : std::max(arrival_, claimed_));
}

std::size_t Client::held_bytes() const {
  const HeldTransaction* transaction = session_.transaction();
  return std::max(input_.size(), claim_.granted()) + replies_.bytes() + loan_.granted() +
         (transaction != nullptr ? transaction->bytes.size() : 0);
}

}  // namespace nearside::core
