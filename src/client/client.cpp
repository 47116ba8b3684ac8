// A client's life and its flow control. client_input.cpp runs its commands.
#include "nearside/client/client.hpp"

#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/client/clients.hpp"
#include "nearside/client/recorder.hpp"

namespace nearside::core {
namespace {

// A lane cannot stop reading for one client. So each unanswered command sets aside a share of the
// client's backlog: the size of its recent replies, but at least a 1024th, and at first a 16th.
constexpr std::size_t widest_window = 1024;
constexpr std::size_t first_window = 16;
// If replies turn out far larger than that, the client is closed at this multiple of its backlog.
constexpr std::size_t overshoot = 4;

constexpr Duration half_close_grace = std::chrono::milliseconds(250);

constexpr int kernel_buffer = 192 << 10;

}  // namespace

Client::Client(Clients& clients, std::int64_t id, net::Socket socket,
               std::unique_ptr<net::TlsSession> tls)
    : clients_(clients),
      limits_(clients.settings_.limits),
      budget_(clients.budget_),
      id_(id),
      connected_(read_clock()),
      session_(clients.handler_.make_session()),
      stream_([this] { on_readable(); }, [this] { run(); }),
      task_([this] { run(); }),
      timer_(clients.loop_, [this] { on_timer(); }),
      now_(connected_),
      arrival_(connected_),
      progressed_(connected_),
      expected_reply_size_(limits_.reply_backlog / first_window),
      connections_(clients.handler_.make_connections(*this)) {
  stream_.open(std::move(socket), std::move(tls));
  if (budget_.shares().limits_sockets()) stream_.limit_kernel_buffers(kernel_buffer);
}

Client::~Client() {
  phase_ = Phase::closed;
  connections_->clear();
  work_.clear();
  budget_.note_closed_connection();
}

void Client::reset_session() {
  connections_->clear();
  session_ = clients_.handler_.make_session();
}

bool Client::is_admitted() const {
  return session_.has_passed() || clients_.settings_.password.empty();
}

Buffer& Client::out() {
  if (diversion_ != nullptr) return diversion_->out;
  if (!session_.is_muted()) return replies_.tail();
  clients_.muted_reply_.clear();
  return clients_.muted_reply_;
}

void Client::write_reply(std::string_view frame, resp::Shape shape) {
  resp::write_reply(out(), frame, shape, session_.protocol());
}

void Client::write_reply(SharedBytes reply) {
  if (diversion_ != nullptr || !reply.is_shared()) {
    out().append(reply.view());
  } else if (!session_.is_muted()) {
    replies_.append(std::move(reply));
  }
}

void Client::push(std::string_view frame) {
  if (is_backed_up() && !is_tunnel()) {
    close("it does not read its messages, and limits.reply_backlog is full");
  }
  if (is_closing()) return;
  const bool must_follow = replies_.is_open(pushes_follow_) || replies_.is_amid_reply();
  (must_follow ? replies_.tail() : replies_.ready().tail()).append(frame);
  wake();
}

void Client::push_piece(const SharedBytes& piece, bool is_last) {
  if (!is_closing()) replies_.push_piece(piece, is_last);
  wake();
}

Place Client::take_place() {
  if (diversion_ != nullptr) return std::move(diversion_->place);
  Recorder& recorder = clients_.recorder_;
  // Thousands of clients that are blocked, or in the middle of a message, would hold the budget for
  // as long as they like. So one such place is a part of what a dedicated connection costs.
  const bool may_last = !connections_->empty() && replies_.pending() == 0;
  return {nullptr, replies_.reserve(recorder.take_place(*this), recorder.key(), may_last),
          session_.is_muted()};
}

Step Client::run_into(Place place, const std::function<Step()>& run) {
  Diversion diversion{std::move(place)};
  Diversion* outer = std::exchange(diversion_, &diversion);
  const Step step = run();
  diversion_ = outer;
  if (step == Step::done && diversion.place.collector) fill(diversion.place, diversion.out.view());
  return step;
}

// Only a close tells a client that has turned its replies off that Nearside has lost a command.
void Client::drop_reply(std::string_view bytes) {
  if (bytes.starts_with("-ERR nearside")) close_after_replies();
}

void Client::add_piece(const Place& place, SharedBytes piece) {
  if (place.is_muted || is_closing()) return;
  note_reply_size(piece.view().size());
  replies_.add_piece(place.index, std::move(piece));
  wake();
}

void Client::note_reply_size(std::size_t bytes) {
  const std::size_t least_share = limits_.reply_backlog / widest_window;
  expected_reply_size_ =
      std::max({bytes, expected_reply_size_ - expected_reply_size_ / 8, least_share});
  recent_reply_size_ = std::max(bytes, recent_reply_size_ - recent_reply_size_ / 8);
}

void Client::fill(const Place& place, std::string_view bytes) {
  wake();
  if (place.collector) {
    place.collector->collect(place.index, bytes);
    return;
  }
  if (place.is_muted) drop_reply(std::exchange(bytes, {}));
  const std::size_t backlog = limits_.reply_backlog;
  note_reply_size(bytes.size());
  if (bytes.size() > backlog / widest_window && replies_.bytes() > overshoot * backlog) {
    close("its replies came faster than it read them, far past limits.reply_backlog");
  }
  clients_.recorder_.on_reply(*this, replies_.asked(place.index), replies_.key(place.index), bytes);
  replies_.fill(place.index, is_closing() ? "" : bytes);
  clients_.handler_.on_reply(*this, place.index, bytes);
}

void Client::yield() {
  clients_.loop_.yield(task_);
}

void Client::wake() {
  clients_.loop_.defer(task_);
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

Time Client::quiet_since() const {
  const bool has_new_reply = has_output() && unread_since_ == never;  // not yet offered to it
  const bool is_waiting = !is_idle() || has_new_reply || !starved_ || admitted_ > 0 ||
                          !work_.empty() || connections_->is_listening() || is_tunnel();
  return is_waiting ? never : std::max(arrival_, written_);
}

void Client::close_after_replies() {
  if (phase_ == Phase::open) phase_ = Phase::draining;
  wake();
}

void Client::close(std::string_view reason) {
  if (is_closing()) return;
  clients_.note_dropped(fmt::format("closing client {}: {}", id_, reason));
  phase_ = Phase::closing;
  wake();
}

void Client::on_timer() {
  alarm_ = never;
  if (left_ == never && !is_closing() && !wants_input()) check_on_waiting();
  run();
}

void Client::on_readable() {
  const bool is_usual = starved_ && admitted_ == 0 && claim_.granted() == 0 && !budget_.is_tight();
  const std::size_t most = !wants_input() ? 0 : is_usual ? budget_.read_size() : readable_size();
  if (most == 0) {
    stream_.want_read(false);
    settle_memory();
    return;
  }
  const bool ended = stream_.read(input_, most).ended;
  if (std::exchange(admitted_, 0) > 0) ticket_.release();
  arrival_ = progressed_ = read_clock();
  if (ended) {
    left_ = arrival_;
    stream_.want_read(false);
    if (stream_.tls_failed()) close(stream_.cause());
  }
  run_at(arrival_);
  if (!starved_ && is_open()) connections_->foresee(input_.view());
}

void Client::run_at(Time now) {
  task_.unlink();
  now_ = now;
  if (!connections_->empty()) connections_->tend();
  is_socket_full_ = budget_.is_tight() && !is_closing() && check_socket_full();
  if (!is_closing()) execute();
  insight::CommandTimes& times = clients_.recorder_.times();
  if (times.has_untimed()) times.time_local(read_clock() - arrival_);
  if (!is_closing()) {
    const bool was_held_back = !has_room();
    write();
    if (is_socket_full_) is_socket_full_ = check_socket_full();  // writing ends the wait for room
    if (was_held_back && has_room()) yield();
    borrow_if_stuck();
    if (!connections_->empty()) connections_->tend();
    watch_for_stall();
    if (wants_input()) stream_.want_read(true);
    if (!input_.empty() || admitted_ > 0 || has_output()) settle_memory();
    if (clients_.size() > Clients::crowd) replies_.shrink();
  }
  const bool drained = phase_ == Phase::draining && replies_.pending() == 0 && !has_output();
  if (drained || is_closing()) tear_down();
}

// A client that has stopped listening still has its commands run, as it would in Redis.
void Client::write() {
  if (!output_ended_) {
    const net::Stream::Transfer transfer = stream_.write(replies_.ready());
    output_ended_ = transfer.ended;
    unchecked_ += transfer.bytes;
    if (transfer.bytes > 0) progressed_ = written_ = unread_since_ = now_;
  }
  if (output_ended_) replies_.ready().clear();
  unread_since_ = has_output() || is_socket_full_ ? std::min(unread_since_, now_) : never;
}

bool Client::has_room() const {
  const std::size_t held = replies_.bytes();
  if (is_socket_full_ && loan_.granted() == 0) return false;
  return held + replies_.pending() * expected_reply_size_ < limits_.reply_backlog &&
         held + replies_.pending() * (recent_reply_size_ + ReplyQueue::cost_of_place) < allowance();
}

bool Client::is_backed_up() const {
  return replies_.bytes() >= limits_.reply_backlog;
}

bool Client::wants_input() const {
  if (left_ != never || is_closing() || (phase_ != Phase::open && !rest_)) return false;
  if (admitted_ > 0) return !ticket_.is_waiting();
  return starved_ || input_.size() < read_ahead();
}

bool Client::is_stalled() const {
  if (!starved_ && left_ == never && input_.size() >= limits_.reply_backlog && is_blocked())
    return true;
  return has_output() && (is_backed_up() || phase_ == Phase::draining);
}

void Client::watch_for_stall() {
  if (!is_stalled()) {
    progressed_ = now_;
    return;
  }
  const Time deadline = progressed_ + limits_.stall_timeout;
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
  connections_->clear();
  std::erase_if(work_, [](const auto& work) { return !work->outlives_connection(); });
  input_.clear();
  replies_.ready().clear();
  rest_.reset();
  ticket_.release();
  claim_.release();
  loan_.release();
  if (finish_earlier_work() && is_idle()) clients_.remove(id_);
}

}  // namespace nearside::core
