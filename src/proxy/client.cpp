// A client's life and its flow control. client_input.cpp runs its commands.
#include "nearside/proxy/client.hpp"

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/proxy/proxy.hpp"
#include "retries.hpp"
#include "split.hpp"

namespace nearside::proxy {
namespace {

// A lane cannot stop reading for one client. So each unanswered command sets aside a share of the
// client's backlog: the size of its recent replies, but at least a 1024th, and at first a 16th.
constexpr std::size_t widest_window = 1024;
constexpr std::size_t first_window = 16;
// If replies turn out far larger than that, the client is closed at this multiple of its backlog.
constexpr std::size_t overshoot = 4;

constexpr Duration half_close_grace = std::chrono::milliseconds(250);

constexpr std::size_t worth_sending_at_once = 16 << 10;

// Enough to see that a waiting client has left.
constexpr std::size_t short_read_ahead = 16 << 10;

}  // namespace

Client::Client(Proxy& proxy, std::int64_t id, net::Socket socket,
               std::unique_ptr<net::TlsSession> tls)
    : proxy_(proxy),
      id_(id),
      connected_(read_clock()),
      stream_([this] { on_readable(); }, [this] { run(); }),
      task_([this] { run(); }),
      timer_(proxy.loop,
             [this] {
               alarm_ = never;
               run();
             }),
      now_(connected_),
      arrival_(connected_),
      progressed_(connected_),
      expected_reply_size_(proxy.settings.limits.reply_backlog / first_window),
      links_(*this) {
  reset_session();
  stream_.open(std::move(socket), std::move(tls));
}

Client::~Client() {
  phase_ = Phase::closed;
}

void Client::reset_session() {
  links_.clear();
  session_ = {.identity = proxy_.identities.initial(),
              .database = proxy_.settings.upstream.url.database,
              .admitted = proxy_.settings.password.empty()};
}

bool Client::is_admitted() const {
  return session_.admitted || proxy_.settings.password.empty();
}

Retries& Client::retries() {
  if (!retries_) retries_ = std::make_unique<Retries>(*this);
  return *retries_;
}

Buffer& Client::out() {
  if (!session_.is_muted() && !part_.gather) return sequel_ ? sequel_->outcome : replies_.tail();
  proxy_.diverted.clear();
  return proxy_.diverted;
}

// A large reply that nothing else is waiting to go with is sent from where it lies.
void Client::write_reply(std::string_view frame, resp::Shape shape) {
  Buffer& buffer = out();
  if (frame.size() < worth_sending_at_once || !resp::is_shared_scalar(frame) ||
      &buffer != &replies_.ready() || !buffer.empty() || !lookahead().empty()) {
    resp::write_reply(buffer, frame, shape, session_.protocol);
    return;
  }
  const std::size_t sent = stream_.try_write(frame);
  if (sent > 0) progressed_ = written_ = now_;
  buffer.append(frame.substr(sent));
}

void Client::push(std::string_view frame) {
  if (is_backed_up() && links_.tunnel() == nullptr) {
    close("it does not read its messages, and limits.reply_backlog is full");
  }
  if (is_closing()) return;
  replies_.ready().append(frame);
  wake();
}

void Client::fill_place(ReplyQueue::Ticket ticket, std::string_view bytes) {
  if (sequel_) sequel_->outcome.append(std::exchange(bytes, {}));
  const std::size_t backlog = proxy_.settings.limits.reply_backlog;
  const std::size_t least_share = backlog / widest_window;
  expected_reply_size_ =
      std::max({bytes.size(), expected_reply_size_ - expected_reply_size_ / 8, least_share});
  if (bytes.size() > least_share && replies_.bytes() > overshoot * backlog) {
    close("its replies came faster than it read them, far past limits.reply_backlog");
  }
  const Time asked = replies_.fill(ticket, is_closing() ? "" : bytes);
  if (asked != never) proxy_.stats.forwarded_latency.add(recent_time() - asked);
  proxy_.tracer.on_reply(*this, ticket, bytes);
  wake();
}

void Client::wake() {
  proxy_.loop.defer(task_);
}

// Whoever needs a later time asks again when the client has run.
void Client::wake_at(Time when) {
  if (when >= alarm_) return;
  alarm_ = when;
  timer_.start(when - read_clock());
}

Time Client::gone_at() const {
  if (left_ == never) return never;
  const bool may_be_listening = !output_ended_ && !stream_.was_reset();
  return (may_be_listening ? std::max(left_, written_) : left_) + half_close_grace;
}

void Client::close_after_replies() {
  if (phase_ == Phase::open) phase_ = Phase::draining;
  wake();
}

void Client::close(std::string_view reason) {
  if (is_closing()) return;
  proxy_.clients.note_dropped(fmt::format("closing client {}: {}", id_, reason));
  phase_ = Phase::closing;
  wake();
}

void Client::on_readable() {
  if (!wants_input()) {
    stream_.want_read(false);
    return;
  }
  const bool ended = stream_.read(input_).ended;
  arrival_ = progressed_ = read_clock();
  if (ended) {
    left_ = arrival_;
    stream_.want_read(false);
    if (stream_.tls_failed()) close(stream_.cause());
  }
  run_at(arrival_);
}

void Client::run_at(Time now) {
  task_.unlink();
  now_ = now;
  if (!links_.empty()) links_.tend();
  if (!is_closing()) execute();
  if (answered_here_ > 0)
    proxy_.stats.local_latency.add(read_clock() - arrival_, std::exchange(answered_here_, 0));
  if (!is_closing()) {
    const bool was_held_back = !has_room();
    write();
    if (was_held_back && has_room()) proxy_.loop.yield(task_);
    if (!links_.empty()) links_.tend();
    watch_for_stall();
    if (wants_input()) stream_.want_read(true);
  }
  const bool drained = phase_ == Phase::draining && replies_.pending() == 0 && !has_output();
  if (drained || is_closing()) tear_down();
}

// A client that has stopped listening still has its commands run, as it would in Redis.
void Client::write() {
  if (!output_ended_) {
    const net::Stream::Transfer transfer = stream_.write(replies_.ready());
    output_ended_ = transfer.ended;
    if (transfer.bytes > 0) progressed_ = written_ = now_;
  }
  if (output_ended_) replies_.ready().clear();
}

bool Client::has_room() const {
  return replies_.bytes() + replies_.pending() * expected_reply_size_ <
         proxy_.settings.limits.reply_backlog;
}

bool Client::is_backed_up() const {
  return replies_.bytes() >= proxy_.settings.limits.reply_backlog;
}

bool Client::wants_input() const {
  if (left_ != never || phase_ != Phase::open) return false;
  if (starved_) return true;
  if (attempt_.last == Step::wait_for_barrier)
    return false;  // more input would move the barrier on
  // Reading far ahead lets a client finish writing its pipeline before it turns to the replies, and
  // shows when one that is blocked has left. In other waits, not reading is the backpressure.
  const bool reads_far =
      is_backed_up() || attempt_.last == Step::wait_for_pool || links_.blocked() != nullptr;
  return input_.size() < (reads_far ? proxy_.settings.limits.reply_backlog : short_read_ahead);
}

bool Client::is_stalled() const {
  if (!starved_ && left_ == never && !wants_input() && links_.blocked() != nullptr) return true;
  return has_output() && (is_backed_up() || phase_ == Phase::draining);
}

void Client::watch_for_stall() {
  if (!is_stalled()) {
    progressed_ = now_;
    return;
  }
  const Time deadline = progressed_ + proxy_.settings.limits.stall_timeout;
  if (now_ < deadline) {
    wake_at(deadline);
  } else {
    close("its buffers are full, and nothing has moved for limits.stall_timeout");
  }
}

// Requests on a lane still refer to the client, so it lingers until they are answered.
void Client::tear_down() {
  phase_ = Phase::closed;
  stream_.close();
  timer_.cancel();
  links_.clear();
  retries_.reset();
  split_.reset();
  slice_.reset();
  input_.clear();
  replies_.ready().clear();
  if (sequel_ && is_idle()) run_sequel();
  if (is_idle()) proxy_.clients.remove(id_);
}

}  // namespace nearside::proxy
