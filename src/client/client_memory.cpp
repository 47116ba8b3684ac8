// How a client stays within the memory budget: what it may read, and what it may hold.
#include <bit>

#include "nearside/base/text.hpp"
#include "nearside/client/client.hpp"
#include "nearside/client/clients.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using Answer = memory::Claim::Answer;
using memory::Purpose;

// Smaller requests never stream: a shared lane cannot wait for one client's bytes.
using upstream::largest_on_lane;

// Enough to see that a waiting client has left.
constexpr std::size_t short_read_ahead = 16 << 10;
// What a request that streams through holds at most. Claiming it also limits how many such
// requests have a connection to Redis at once.
constexpr std::size_t stream_window = 512 << 10;
// Bytes that do not come are not kept room for. The client claims again when they do.
constexpr Duration lapse = std::chrono::milliseconds(20);
// How often a client that is not read from is looked at, to see whether it has gone.
constexpr Duration check_interval = std::chrono::milliseconds(500);

constexpr std::size_t multi_size = std::string_view("*1\r\n$5\r\nMULTI\r\n").size();

// The least length of an unfinished request, and some more if its last argument has not begun.
std::size_t likely_size(const resp::RequestScanner& scanner) {
  return scanner.least_size() + (scanner.missing_args() > 1 ? short_read_ahead : 0);
}

// A buffer's block is a power of two.
std::size_t claim_for_request(const resp::RequestScanner& scanner) {
  return scanner.least_size() > largest_on_lane ? stream_window
                                                : std::bit_ceil(likely_size(scanner));
}

// A loan is for two blocks, which are doubled in turn.
std::size_t input_block(const memory::Claim& loan) {
  return loan.granted() == 0 ? 0 : std::bit_ceil(loan.granted() / 2);
}

std::size_t reply_block(const memory::Claim& loan) {
  return loan.granted() - input_block(loan);
}

// A buffer that is filled further takes a larger block.
std::size_t room_in(std::size_t block) {
  return block / 4 * 3;
}

// The length of the whole requests at the start of the input: the first, and others up to `most`. A
// transaction is not cut if it is all there, since only a whole one can take a lane.
std::size_t whole_requests(std::string_view input, std::size_t most, resp::RequestScanner& scanner,
                           const resp::RequestLimits& limits, resp::Request& request) {
  std::size_t whole = 0;
  bool is_in_transaction = false;
  for (std::size_t at = 0; at < input.size();) {
    const resp::Scan scan = scanner.scan(input.substr(at), limits, request);
    if (scan == resp::Scan::invalid && at == 0) return input.size();  // it is read, to be refused
    if (scan != resp::Scan::complete) break;
    at += request.consumed;
    const std::string_view name = request.args.empty() ? "" : request.args[0];
    if (at > most && whole > 0 && !is_in_transaction) break;
    is_in_transaction = is_word(name, "multi") || (is_in_transaction && !is_word(name, "exec"));
    if (whole == 0 || !is_in_transaction) whole = at;
  }
  return whole;
}

}  // namespace

// 0 if the client must wait.
std::size_t Client::readable_size() {
  const auto admit = [this] {
    if (stream_.tls() == nullptr) input_.reserve(input_.size() + admitted_);
    return admitted_;
  };
  if (admitted_ > 0) return admit();
  const bool is_tight = budget_.is_tight();
  if (!starved_) {
    const std::size_t ahead = read_ahead() - input_.size();
    return is_tight ? ahead : std::min(std::max(ahead, short_read_ahead), budget_.read_size());
  }
  if (claim_.granted() > 0) {
    if (rest_) return stream_window / 4;
    const std::size_t size = std::max(likely_size(scanner_), input_.size() + memory::tiny);
    return std::max(size - input_.size(), is_tight ? 0 : budget_.read_size());
  }
  // A few bytes show that a request goes on, which then makes its claim. Or they start a command
  // that cannot run yet.
  const bool has_lapsed = claimed_ != never;
  if (has_lapsed || (!rest_ && input_.empty() && !has_room())) return memory::tiny;
  return ask_for_ticket(glimpse()) ? admit() : 0;
}

// Reading far ahead lets a client finish writing its pipeline before it turns to the replies, and
// shows when one that is blocked has left. In other waits, not reading is the backpressure.
std::size_t Client::read_ahead() const {
  if (last_step_ == Step::wait_for_barrier) return 0;  // more input would move the barrier on
  const bool reads_far = is_backed_up() || last_step_ == Step::wait_for_pool || is_blocked();
  const std::size_t most = reads_far ? limits_.reply_backlog : short_read_ahead;
  const std::size_t lent = std::min(room_in(input_block(loan_)), limits_.reply_backlog);
  return std::max(std::min(most, budget_.is_tight() ? memory::tiny : budget_.share()), lent);
}

Client::Glimpse Client::glimpse() {
  const std::size_t unread = stream_.unread();
  const std::size_t held = input_.size();
  if (held + unread <= memory::tiny || unread == 0) return {memory::tiny, 0, true};
  const net::TlsSession* tls = stream_.tls();
  if (tls != nullptr || is_tunnel()) {
    // A handshake that has begun already holds its memory. A record that is not full most likely
    // ends a request.
    if (stream_.is_handshaking() && tls->has_heard()) return {unread, 0, true};
    const bool is_whole = unread < short_read_ahead && !stream_.is_handshaking();
    const std::size_t size = std::min(unread, short_read_ahead);
    return {size, is_whole ? std::bit_ceil(held + size) : 2 * memory::large, is_whole};
  }

  const resp::RequestLimits limits{limits_.request_size, is_admitted(),
                                   clients_.environment_.quoting};
  const std::size_t batch = std::clamp(budget_.share() / 16, memory::tiny, short_read_ahead);
  const std::size_t all = std::min(unread, net::Stream::largest_read);
  for (std::size_t size = std::min(all, short_read_ahead);; size = all) {
    Buffer seen;
    seen.append(input_.view());
    stream_.peek(seen, size);
    resp::RequestScanner scanner;
    std::size_t whole = whole_requests(seen.view(), batch, scanner, limits, clients_.request_);
    const std::size_t least = std::max(scanner.least_size(), seen.size() + 1);
    const bool may_be_here = whole == 0 && least <= held + all;
    if (may_be_here && scanner.missing_args() == 1 && least > seen.size() + 1) whole = least;
    const bool is_lone_multi = whole == multi_size && seen.size() > whole;
    if (size < all && (whole == 0 ? may_be_here : is_lone_multi)) continue;
    if (whole > held) return {whole - held, whole <= memory::tiny ? 0 : std::bit_ceil(whole), true};
    // The request claims for itself once its head has been read, in the place of the ticket.
    const std::size_t claim = std::max(claim_for_request(scanner), std::bit_ceil(held + size));
    return {size, claim, false, least - std::min(least, held + unread)};
  }
}

bool Client::ask_for_ticket(const Glimpse& next) {
  admitted_ = next.to_read;
  const Purpose purpose = next.is_whole                  ? Purpose::arrived
                          : input_.size() > memory::tiny ? Purpose::begun
                                                         : Purpose::request;
  return ticket_.ask(budget_, next.to_claim, task_, purpose) == Answer::granted;
}

// The end of a client's input lies behind all that it has sent, so one that is not read from must
// be asked about. Its whole commands still run, as they would in Redis.
void Client::check_on_waiting() {
  const bool has_hung_up = stream_.has_hung_up();
  bool is_cut_short = false;
  if (ticket_.is_waiting() && ticket_.purpose() != Purpose::arrived) {
    const Glimpse next = glimpse();
    is_cut_short = next.missing > 0;
    if (next.is_whole) {
      ticket_.release();
      ask_for_ticket(next);
    }
  } else if (has_hung_up && claim_.is_waiting() && !rest_) {
    is_cut_short = scanner_.least_size() > input_.size() + stream_.unread();
  }
  if (!has_hung_up || !(is_cut_short || is_blocked())) return;
  left_ = read_clock();
  stream_.want_read(false);
  admitted_ = 0;
  ticket_.release();
}

// For a client that holds bytes between its turns, or waits to be read from.
void Client::settle_memory() {
  // A refused ticket is asked for again. Its request holds nothing while it waits.
  if (ticket_.granted() == 0 && !ticket_.is_waiting()) {
    admitted_ = 0;
    ticket_.release();
  }
  if (claim_.granted() == 0 && (!starved_ || budget_.is_tight())) input_.shrink();
  if (budget_.is_tight()) replies_.ready().shrink();
  if (ticket_.is_waiting() || claim_.is_waiting() ||
      (is_blocked() && !wants_input() && left_ == never))
    wake_at(recent_time() + check_interval);
}

// What a socket does not take stays in memory until its client reads. So while memory is tight, no
// reply is made or fetched for a socket that may not take it, unless room has been lent for that.
bool Client::is_clogged() {
  return check_socket_full() && loan_.granted() == 0;
}

bool Client::check_socket_full() {
  if (output_ended_) return false;
  if (!is_socket_full_ && unchecked_ < short_read_ahead / 2) return false;
  if (stream_.await_room()) {
    unchecked_ = 0;
    return false;
  }
  // It may never have room, if the client is writing a pipeline. See borrow_if_stuck().
  if (!std::exchange(is_socket_full_, true)) wake();
  return true;
}

// Claims for the request under way, for as long as its bytes keep coming. `granted` means that more
// may be read.
Answer Client::hold(std::size_t bytes) {
  if (left_ != never || admitted_ > 0) return Answer::granted;
  if (claimed_ != never && now_ >= std::max(claimed_, arrival_) + lapse) {
    const bool must_finish = claim_.is_finisher() && input_.size() > memory::tiny;
    if (claim_.granted() == 0 || (!must_finish && stream_.unread() == 0)) {
      claim_.release();
      input_.shrink();
      return Answer::granted;
    }
    wake_at(now_ + lapse);
  }
  const Answer answer = claim_.ask(budget_, bytes, task_, Purpose::begun);
  claimed_ = answer == Answer::granted ? std::min(claimed_, now_) : never;
  if (const Time due = std::max(claimed_, arrival_); claimed_ != never && due + lapse > now_)
    wake_at(due + lapse);
  return answer;
}

// For a request that is large and unfinished. Returns whether more of it may be read.
bool Client::await_request(resp::Request& request) {
  const std::size_t size = scanner_.least_size();
  const bool fits_memory = size <= budget_.shares().largest_whole();
  if (must_spill_ && !needs_whole_ && is_idle() && start_streaming(request, true)) return false;
  if (!fits_memory || (size > largest_on_lane && !needs_whole_)) {
    if (!is_idle()) return false;
    const bool has_window =
        left_ != never || claim_.ask(budget_, stream_window, task_, Purpose::begun) != Answer::wait;
    if (!has_window || start_streaming(request, fits_memory)) return false;
  }

  const bool is_one_block = size <= largest_on_lane;
  const Answer answer =
      hold(is_one_block ? claim_for_request(scanner_) : budget_.claim_for_whole(size));
  if (answer == Answer::refused) start_streaming(request, false);
  if (answer != Answer::granted) return false;
  if (!is_one_block || claim_.granted() == 0) return true;
  // A length is believed only when a good part of it has come.
  if (input_.size() >= size / 64) input_.reserve(likely_size(scanner_));
  claim_.note_held(input_.capacity());
  return true;
}

// False if the request must be held whole.
bool Client::start_streaming(resp::Request& request, bool fits_memory) {
  if (!is_idle()) return true;
  resp::Unfinished unfinished = scanner_.scan_head(input_.view(), request);
  unfinished.fits_memory = fits_memory;
  unfinished.is_stuck = must_spill_;
  const std::size_t head_size = taken_ = request.consumed;
  const std::optional<Step> step = clients_.handler_.run_head(*this, request, unfinished);
  needs_whole_ = !step;
  if (!step) return false;
  if (*step == Step::done)
    rest_ = std::make_unique<resp::RestScanner>(head_size, unfinished.missing);
  end_try(*step);
  if (*step != Step::done) return true;
  scanner_ = {};
  end_command();
  if (unfinished.is_stuck) claimed_ = long_ago;  // it claims again when more has come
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
  if (starved_) {
    starved_ = hold(stream_window) != Answer::wait;
    return false;
  }
  rest_.reset();
  claim_.release();
  claimed_ = never;
  return true;
}

// For a request with many arguments. If it has waited in vain it runs all the same, since it is
// here.
bool Client::may_run_long(const resp::Request& request) {
  const std::size_t cost =
      std::min(request.args.size() * memory::cost_of_key, budget_.shares().buffers() / 2);
  return cost <= budget_.share() ||
         claim_.ask(budget_, cost, task_, Purpose::begun) != Answer::wait;
}

std::optional<Step> Client::await_memory(std::size_t bytes) {
  if (bytes <= budget_.share()) return std::nullopt;
  const Answer answer =
      claim_.ask(budget_, bytes, task_, bytes < memory::large ? Purpose::arrived : Purpose::reply);
  if (answer == Answer::granted) return std::nullopt;
  if (answer == Answer::wait) return Step::wait;
  out().append(resp::error(budget_.reply_too_large()));
  return Step::done;
}

bool Client::stop_awaiting_memory() {
  if (!claim_.is_waiting() || !budget_.is_stuck(claim_.purpose())) return false;
  claim_.release();
  return true;
}

std::size_t Client::largest_built_reply() const {
  const std::size_t most = std::max(limits_.reply_backlog, clients_.settings_.cache.max_entry_size);
  return std::min(most, allowance());
}

std::size_t Client::window() const {
  return std::max(std::min<std::size_t>(budget_.share(), 1 << 20), lent_for_replies());
}

// Many clients write a whole pipeline before they read a reply. One whose input and output have
// both stopped may be such a client, so it is lent more room, up to limits.reply_backlog. If little
// of its input is left in the kernel, nothing keeps it from writing, and it is merely slow to read.
void Client::borrow_if_stuck() {
  constexpr Duration patience = std::chrono::milliseconds(50);
  if (!has_output() && !is_socket_full_) {
    loan_.release();
    return;
  }
  loan_.note_held(input_.capacity() + std::bit_ceil(replies_.bytes()));
  if (left_ != never || !is_open() || wants_input() || last_step_ == Step::wait_for_barrier ||
      lent_for_replies() >= limits_.reply_backlog)
    return;
  if (now_ < unread_since_ + patience) {
    wake_at(unread_since_ + patience);
    return;
  }
  if (!loan_.is_waiting() && !stream_.may_hold_peer_up()) {
    wake_at(now_ + std::clamp(now_ - arrival_, patience, check_interval));
    return;
  }
  const std::size_t least = 2 * std::bit_ceil(std::max(input_.size(), 2 * memory::large));
  const std::size_t wanted = std::max(loan_.granted() + reply_block(loan_), least);
  if (loan_.ask(budget_, wanted, task_, Purpose::loan) == Answer::granted) yield();
}

std::size_t Client::lent_for_replies() const {
  return std::min(room_in(reply_block(loan_)), limits_.reply_backlog);
}

// Only requests count from when the client last sent something. A subscriber or a worker sends
// nothing for a long time, and its reply may have come just now.
Time Client::stuck_since() const {
  constexpr std::size_t harmless = short_read_ahead / 4;
  if (held_bytes() <= harmless) return never;
  if (!starved_ || !is_idle() || admitted_ > 0 || request_bytes() <= harmless) return unread_since_;
  return std::min(unread_since_, claimed_ == never ? arrival_ : std::max(arrival_, claimed_));
}

bool Client::spill() {
  if (!starved_ || !is_idle() || scanner_.least_size() == 0 || needs_whole_ || must_spill_ ||
      has_output())
    return false;
  must_spill_ = true;
  wake();
  return true;
}

std::size_t Client::request_bytes() const {
  const HeldTransaction* transaction = session_.transaction();
  return std::max(input_.size(), claim_.granted()) +
         (stream_.tls() != nullptr ? stream_.tls()->held() : 0) +
         (transaction != nullptr ? transaction->bytes.size() : 0);
}

std::size_t Client::held_bytes() const {
  return request_bytes() + replies_.bytes() + lent_for_replies();
}

}  // namespace nearside::core
