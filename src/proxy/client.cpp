#include "nearside/proxy/client.hpp"

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/link.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"
#include "prefetch.hpp"

namespace nearside::proxy {
namespace {

// After this much, the other clients get a turn.
constexpr std::size_t commands_per_turn = 2048;
constexpr std::size_t bytes_per_turn = 256 << 10;

// A lane cannot stop reading for one client. So each unanswered command sets aside a share of the
// client's backlog: the size of its recent replies, but at least a 1024th, and at first a 32nd.
constexpr std::size_t widest_window = 1024;
constexpr std::size_t first_window = 32;

bool is_http(const resp::Request& request) {
  const auto& args = request.args;
  return request.was_inline && args.size() == 3 && args[2].starts_with("HTTP/") &&
         (args[1].starts_with('/') || args[1].starts_with("http") || args[1] == "*");
}

}  // namespace

Client::Client(Proxy& proxy, std::int64_t id, net::Descriptor socket)
    : proxy_(proxy),
      id_(id),
      connected_(read_clock()),
      stream_(
          proxy.loop, [this] { on_readable(); }, [this] { run(); }),
      task_([this] { run(); }),
      timer_(proxy.loop, [this] { run(); }),
      now_(connected_),
      arrival_(connected_),
      progressed_(connected_),
      expected_reply_size_(proxy.settings.limits.reply_backlog / first_window) {
  reset_session();
  stream_.open(std::move(socket));
}

Client::~Client() {
  phase_ = Phase::closed;
  link_.reset();
}

void Client::reset_session() {
  link_.reset();
  session_ = {.identity = proxy_.identities.initial(),
              .database = proxy_.settings.upstream.url.database,
              .admitted = proxy_.settings.password.empty()};
}

Buffer& Client::out() {
  if (!session_.is_muted()) return replies_.tail();
  proxy_.discarded.clear();
  return proxy_.discarded;
}

void Client::push(std::string_view frame) {
  if (is_backed_up() && !(link_ && link_->is_tunnel())) {
    close("it does not read its messages, and limits.reply_backlog is full");
  }
  if (phase_ > Phase::draining) return;
  replies_.ready().append(frame);
  wake();
}

upstream::Lane& Client::lane() const {
  return session_.identity->lane(session_.database);
}

Link* Client::borrow_link() {
  if (link_) return link_.get();
  auto loan = proxy_.pool.borrow(*session_.identity, session_.database, session_.protocol);
  if (loan.connection) link_ = std::make_unique<Link>(*this, std::move(loan));
  return link_.get();
}

bool Client::is_pinned() const {
  return link_ && link_->pins();
}

void Client::wake() {
  proxy_.loop.defer(task_);
}

bool Client::pool_wait_is_over() const {
  return now_ >= pool_deadline_;
}

void Client::close_after_replies() {
  if (phase_ == Phase::open) phase_ = Phase::draining;
  wake();
}

void Client::close(std::string_view reason) {
  if (phase_ >= Phase::closing) return;
  log::warning(fmt::format("closing client {}: {}", id_, reason));
  ++proxy_.stats.clients_dropped;
  phase_ = Phase::closing;
  wake();
}

ReplyQueue::Ticket Client::reserve(Order order) {
  ++pending_[static_cast<std::size_t>(order)];
  return replies_.reserve();
}

void Client::fill(ReplyQueue::Ticket ticket, Order order, std::string_view bytes) {
  const std::size_t backlog = proxy_.settings.limits.reply_backlog;
  --pending_[static_cast<std::size_t>(order)];
  expected_reply_size_ = std::max(
      {bytes.size(), expected_reply_size_ - expected_reply_size_ / 16, backlog / widest_window});
  if (replies_.bytes() > 2 * backlog && !bytes.empty()) {
    close("its replies came faster than it read them, to twice limits.reply_backlog");
  }
  replies_.fill(ticket, phase_ > Phase::draining ? "" : bytes);
  if (order == Order::bars_all) renew_arrival();
  wake();
}

void Client::on_readable() {
  if (!wants_input()) {
    stream_.want_read(false);
    return;
  }
  const net::Stream::Transfer transfer = stream_.read(input_);
  input_ended_ = transfer.ended;
  if (transfer.ended) stream_.want_read(false);
  arrival_ = progressed_ = read_clock();
  run();
}

void Client::run() {
  task_.unlink();
  now_ = read_clock();
  tend_link();
  if (phase_ == Phase::open) execute();
  if (phase_ <= Phase::draining) {
    const bool was_held_back = !has_room();
    write();
    if (was_held_back && has_room()) proxy_.loop.yield(task_);
    tend_link();
    watch_for_stall();
    if (wants_input()) stream_.want_read(true);
  }
  const bool drained = phase_ == Phase::draining && is_idle() && !replies_.has_ready();
  if (drained || phase_ > Phase::draining) tear_down();
}

void Client::execute() {
  const std::size_t bytes_before = replies_.bytes();
  starved_ = false;
  std::size_t next_prefetch = 1;
  for (std::size_t commands = 0; phase_ == Phase::open; ++commands) {
    if (input_.empty()) {
      starved_ = true;
      break;
    }
    if (commands == commands_per_turn || replies_.bytes() > bytes_before + bytes_per_turn) {
      proxy_.loop.yield(task_);
      break;
    }
    if (has_pending(Order::bars_all) || !has_room()) break;
    // From the second command on, so that a client without a pipeline does not pay for it.
    if (commands == next_prefetch) {
      next_prefetch += 1 + prefetch_entries(proxy_.coherence.store(), input_.view());
    }
    if (!execute_one()) break;
  }
  if (starved_ && input_ended_ && phase_ == Phase::open) phase_ = Phase::draining;
}

// Returns whether the next command may follow at once.
bool Client::execute_one() {
  if (link_ && link_->is_tunnel()) {
    if (!link_->pass(input_.view())) return false;
    input_.clear();
    return true;
  }
  resp::Request& request = proxy_.request;
  const resp::RequestLimits limits{proxy_.settings.limits.request_size, session_.admitted};
  const resp::Scan scan = scanner_.scan(input_.view(), limits, request);
  starved_ = scan == resp::Scan::incomplete;
  if (scan == resp::Scan::invalid) {
    ++proxy_.stats.protocol_errors;
    out().append(resp::error(request.error));
    phase_ = Phase::draining;
  }
  if (scan != resp::Scan::complete) return false;

  taken_ = request.consumed;
  if (!request.args.empty()) {
    if (!std::exchange(has_spoken_, true) && is_http(request)) {
      close("it sent an HTTP request to the Redis port");
      return false;
    }
    const command::Call call = command::classify(request.args, request.bytes);
    step_ = dispatch(*this, call);
    if (step_ == Step::wait_for_pool) {
      pool_deadline_ =
          std::min(pool_deadline_, now_ + proxy_.settings.upstream.pool.acquire_timeout);
      timer_.start(pool_deadline_ - now_);
      proxy_.pool.wait(task_);
    }
    if (step_ != Step::done) return false;
    ++proxy_.stats.commands;
    pool_deadline_ = never;
  }
  session_.skip_reply = false;
  input_.consume(taken_);
  return true;
}

// A client that has stopped listening still has its commands run, as it would in Redis.
void Client::write() {
  if (!output_ended_) {
    const net::Stream::Transfer transfer = stream_.write(replies_.ready());
    output_ended_ = transfer.ended;
    if (transfer.bytes > 0) progressed_ = now_;
  }
  if (output_ended_) replies_.ready().clear();
}

void Client::tend_link() {
  if (!link_) return;
  if (link_->is_idle() && !link_->pins()) {
    link_.reset();
    return;
  }
  if (input_ended_) link_->on_client_left();
  link_->pause_tunnel(is_backed_up());
}

bool Client::has_room() const {
  return replies_.bytes() + replies_.pending() * expected_reply_size_ <
         proxy_.settings.limits.reply_backlog;
}

bool Client::is_backed_up() const {
  return replies_.bytes() >= proxy_.settings.limits.reply_backlog;
}

bool Client::wants_input() const {
  if (input_ended_ || phase_ != Phase::open) return false;
  if (starved_) return true;
  // Reading ahead lets a client finish writing its pipeline before it turns to the replies, and
  // shows when one that is blocked has left. In other waits, not reading is the backpressure.
  const bool reads_ahead =
      is_backed_up() || step_ == Step::wait_for_pool || (link_ && link_->is_blocked());
  return reads_ahead && input_.size() < proxy_.settings.limits.reply_backlog;
}

bool Client::is_stalled() const {
  if (link_ && link_->is_blocked() && !starved_ && !input_ended_ && !wants_input()) return true;
  return replies_.has_ready() && (is_backed_up() || phase_ == Phase::draining);
}

void Client::watch_for_stall() {
  if (!is_stalled()) {
    progressed_ = now_;
    return;
  }
  const Duration left = progressed_ + proxy_.settings.limits.stall_timeout - now_;
  if (left <= Duration::zero()) {
    close("its buffers are full, and nothing has moved for limits.stall_timeout");
  } else if (!timer_.running()) {
    timer_.start(left);
  }
}

// Requests on a lane still refer to the client, so it lingers until they are answered.
void Client::tear_down() {
  phase_ = Phase::closed;
  stream_.close();
  timer_.cancel();
  link_.reset();
  input_.clear();
  replies_.ready().clear();
  if (is_idle()) proxy_.clients.remove(id_);
}

}  // namespace nearside::proxy
