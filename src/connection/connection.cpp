#include "nearside/connection/connection.hpp"

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/units.hpp"
#include "nearside/connection/account.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_unsent_bytes = 4 << 20;
constexpr std::size_t most_requests = 64 << 10;
constexpr std::size_t largest_reply = std::size_t{3} << 29;

}  // namespace

Connection::Connection(Node& node, Login login)
    : node_(node),
      id_(++node.environment().connections_made),
      login_(std::move(login)),
      stream_([this] { on_readable(); }, [this] { flush(); }),
      dialer_(node.loop(),
              [this](net::Socket socket, const std::string& cause) {
                on_dialed(std::move(socket), cause);
              }),
      flush_([this] { flush(); }),
      timer_(node.loop(), [this] { on_timer(); }),
      stall_timer_(node.loop(), [this] { on_stall_timer(); }) {
  node_.attach(*this);
}

Connection::~Connection() {
  if (login_.account) login_.account->forget(*this);
  node_.detach(*this);
}

void Connection::note_perishable_sent() {
  if (perishable_++ == 0) stream_.abort_on_close(true);
}

void Connection::note_perishable_answered() {
  if (--perishable_ == 0) stream_.abort_on_close(false);
}

void Connection::set_lent(bool is_lent, bool is_brief) {
  login_.is_brief = is_brief;
  is_lent_ = is_lent;
  login_.is_optional = !is_lent;
}

void Connection::close(const std::string& cause) {
  if (state_ == State::closed) return;
  Failure failure = node_.describe(Failure::Kind::not_sent, cause);
  failure.was_open = confirmed_ != long_ago || (is_open() && login_.role != Role::control);
  fail(failure, cause);
}

Buffer& Connection::send(std::unique_ptr<Request> request) {
  // Redis may hold a write back. A client's own scripts are taken to share one fate.
  if (request->may_pause && !is_idle() && requests_.back()->awaits_announcements &&
      (!request->awaits_announcements || request->owner != requests_.back()->owner))
    enqueue(std::make_unique<Unheeded>(resp::type::status)).append(resp::ping);
  Buffer& out = enqueue(std::move(request));
  if (!flush_.is_linked()) node_.loop().defer(flush_);
  connect();
  return out;
}

Buffer& Connection::enqueue(std::unique_ptr<Request> request) {
  request->sent = never;
  request->offset_ = written_ + output_.size();
  expected_bytes_ += request->expected_bytes;
  requests_.push_back(std::move(request));
  return output_.tail();
}

void Connection::ping() {
  send(std::make_unique<Unheeded>(resp::type::status)).append(resp::ping);
}

void Connection::send_more(std::string_view bytes, bool is_last) {
  if (output_.empty()) progressed_ = read_clock();  // until now it waited for the client
  is_unfinished_ = !is_last;
  output_.tail().append(bytes);
  node_.loop().defer(flush_);
}

Buffer& Connection::send_raw() {
  raw_ = true;
  node_.loop().defer(flush_);
  connect();
  return output_.tail();
}

void Connection::hang_up() {
  if (!std::exchange(hanging_up_, true)) node_.loop().defer(flush_);
}

// The output is one block that doubles as it grows, and a memory limit must have room for that
// step.
bool Connection::is_congested() const {
  const memory::Budget* budget = node_.budget();
  const std::size_t share = budget != nullptr ? budget->shares().buffers() / 16 : SIZE_MAX;
  return output_.size() >= std::min(most_unsent_bytes, share) || requests_.size() >= most_requests;
}

// A failed write needs no handling: the read side ends too, after any replies that did come.
void Connection::flush() {
  if (state_ == State::greeting) {
    stream_.write(greeting_output_);
  } else if (state_ == State::open) {
    if (!is_idle() && requests_.back()->awaits_announcements)
      enqueue(std::make_unique<Unheeded>(resp::type::status)).append(resp::ping);
    const Time now = read_clock();
    for (auto it = requests_.rbegin(); it != requests_.rend() && (*it)->sent == never; ++it) {
      (*it)->sent = now;
      const std::int64_t owner = (*it)->owner;
      if (owner == 0) continue;
      if (last_owner_ != 0 && last_owner_ != owner) owner_changed_ = now;
      last_owner_ = owner;
    }
    const bool oldest_is_unsent =
        requests_.size() == 1 || (requests_.size() > 1 && requests_[1]->offset_ > written_);
    const std::size_t bytes = stream_.write(output_).bytes;
    written_ += bytes;
    if (bytes > 0 && oldest_is_unsent) progressed_ = now;
    if (hanging_up_ && output_.empty() && stream_.is_flushed()) stream_.end_writing();
    node_.loop().wake(waiting_);
    if (requests_.empty()) return;
  } else {
    return;
  }
  start_timers();
}

void Connection::on_readable() {
  // An invalidation is a few bytes and several cache misses, so a storm of them is taken in sips.
  const bool is_storm = std::exchange(pushes_, 0) >= 64;
  const std::size_t most = readable_size(is_storm ? 12 << 10 : net::Stream::largest_read);
  if (most == 0) return;
  const net::Stream::Transfer transfer = stream_.read(input_, most);
  last_read_ = transfer.bytes;
  const std::string cause = transfer.ended ? stream_.cause() : "";
  node_.loop().wake(waiting_);
  last_input_ = read_clock();
  read_frames(last_input_);
  if (!transfer.ended || !stream_.is_open()) return;
  if (state_ == State::greeting && is_reused_) {
    drop_socket();
    dial();
    return;
  }
  // Under TLS, this is all that shows of a Redis that takes no more connections.
  if (state_ == State::greeting && !stream_.tls_failed() && node_.has_open_connection()) {
    on_turned_away(cause);
    return;
  }
  if (expected_bytes_ > 0) node_.limits().note_close(expected_bytes_);
  // Redis closes idle connections, and those that CLIENT KILL names, without being sick.
  if (waiting_since() == never && !stream_.tls_failed()) {
    close(cause);
  } else {
    break_down(cause, false);
  }
}

void Connection::read_frames(Time now) {
  bool has_reported = false;
  while (!input_.empty()) {
    if (raw_ && is_open() && is_idle()) {
      observer_->on_push(input_.view());
      input_.clear();
    } else if (pieces_ ? !take_piece(now) : !take_frame(now, has_reported)) {
      return;
    }
  }
}

// False if more must come first, or the connection has closed.
bool Connection::take_frame(Time now, bool& has_reported) {
  const resp::Scan scan = scanner_.scan(input_.view());
  if (scan == resp::Scan::invalid) {
    break_down("the server's reply is not RESP", false);
    return false;
  }
  const bool is_push = input_.view().starts_with('>');
  if (!is_push && !is_in_step()) return false;
  if (answered_ && !is_push) std::exchange(answered_, nullptr)->on_announced();
  if (scanner_.size() >= memory::large && is_open() && node_.budget() != nullptr) {
    const Intake intake =
        take_large({input_.view(), scanner_.size(), scan == resp::Scan::complete});
    if (intake != Intake::whole) return intake == Intake::in_pieces;
  }
  if (scan == resp::Scan::complete && !is_push && !std::exchange(has_reported, true))
    report_reply(now);
  if (!is_push) progressed_ = now;
  if (scan == resp::Scan::incomplete) {
    if (input_.size() > largest_reply) close("a reply is larger than 1.5GiB");
    return false;
  }

  const std::string_view frame = input_.view().substr(0, scanner_.size());
  pushes_ += is_push ? 1 : 0;
  scanner_.stray_pushes().empty() ? on_frame(frame) : on_frame_with_pushes(frame);
  if (!stream_.is_open()) return false;
  input_.consume(frame.size());
  if (claim_.purpose() != memory::Purpose::relay) claim_.release();
  return true;
}

// A request that queued behind others says nothing about the round trip.
void Connection::report_reply(Time now) {
  const bool is_timed =
      is_open() && waiting_since() != never && requests_.front()->sent >= progressed_;
  node_.note_reply(now, is_timed ? std::optional(now - requests_.front()->sent) : std::nullopt);
}

void Connection::on_frame(std::string_view frame) {
  if (state_ == State::greeting) {
    if (frame[0] != '>') on_greeting_reply(frame);
    return;
  }
  if (observer_ != nullptr && observer_->on_push(frame)) return;
  if (requests_.empty() || requests_.front()->sent == never) {
    if (observer_ != nullptr) observer_->on_out_of_step();
    close(resp::is_error(frame) ? printable(resp::text_of(frame))
                                : "a reply that nobody asked for");
    return;
  }
  Request& request = *requests_.front();
  // The requests of a deep pipeline have left the processor's cache by now.
  constexpr std::size_t ahead = 4;
  if (requests_.size() > ahead) prefetch_memory(requests_[ahead].get(), 512);
  const bool confirms = frame[0] != '-' || on_error(frame, request);
  if (confirms && !is_refusing_) confirmed_ = request.sent;
  ++node_.replies;
  Trip& trip = node_.environment().trip;
  trip = {&node_, request.sent, logged_in_};
  const bool is_answered = request.on_reply(frame);
  trip.node = nullptr;
  if (!is_answered) return;
  if (!request.blocks) node_.latency.add(recent_time() - request.sent);
  expected_bytes_ -= request.expected_bytes;
  if (request.awaits_announcements) answered_ = std::move(requests_.front());
  requests_.pop_front();
}

// Redis has had faults that answer a command twice, or not at all. On a lane, every later reply
// would then go to the wrong client.
bool Connection::is_in_step() {
  if (login_.role != Role::lane || !is_open() || is_idle() ||
      resp::may_have(input_.view(), requests_.front()->reply_types()))
    return true;
  if (observer_ != nullptr) observer_->on_out_of_step();
  close("a reply does not fit its command");
  return false;
}

// False if Redis may have refused the request without looking at its announcements.
bool Connection::on_error(std::string_view frame, const Request& request) {
  if (frame.starts_with("-READONLY")) node_.note_read_only(!request.has_own_errors);
  if (login_.role != Role::lane || !is_transient(frame)) return true;
  if (!request.has_own_errors) is_refusing_ = true;
  return false;
}

// The pushes are applied after the reply: they may be about the very keys that it read.
void Connection::on_frame_with_pushes(std::string_view frame) {
  std::string reply;
  std::vector<std::string> pushes;
  std::size_t at = 0;
  for (const auto [begin, end] : scanner_.stray_pushes()) {
    reply += frame.substr(at, begin - at);
    pushes.emplace_back(frame.substr(begin, end - begin));
    at = end;
  }
  reply += frame.substr(at);
  on_frame(reply);
  for (const std::string& push : pushes) {
    if (is_open()) on_frame(push);
  }
}

// A working connection that drops is one failure, however much it carried: a new one may work.
void Connection::break_down(const std::string& cause, bool timed_out) {
  const bool was_working = is_open() && !timed_out && !stream_.tls_failed();
  has_timed_out_ = timed_out;
  // Something in between may have begun to forget idle connections.
  if (timed_out && is_open())
    node_.environment().idle_limit =
        std::min(node_.environment().idle_limit, Environment::least_idle_limit);
  if (!login_.is_optional)
    node_.note_failure(cause, was_working ? 1 : std::max<std::size_t>(requests_.size(), 1),
                       timed_out);
  if (was_working) {
    close(cause);
  } else {
    fail(node_.describe(Failure::Kind::not_sent, cause), cause);
  }
}

void Connection::drop_socket() {
  greeting_.reset();
  scanner_ = {};
  pieces_.reset();
  claim_.release();
  memory_task_.unlink();
  is_paused_ = awaits_memory_ = false;
  stream_.close();
  dialer_.cancel();
  timer_.cancel();
  stall_timer_.cancel();
  greeting_output_.clear();
  input_.clear();
}

void Connection::fail(const Failure& failure, const std::string& cause) {
  failed_ = read_clock();
  last_failure_ = failure;
  last_cause_ = cause;
  const auto requests = std::exchange(requests_, {});
  const std::uint64_t written = std::exchange(written_, 0);
  state_ = State::closed;
  raw_ = is_unfinished_ = hanging_up_ = wants_spare_ = false;
  first_turned_away_ = never;
  expected_bytes_ = 0;
  perishable_ = 0;
  drop_socket();
  output_.clear();
  if (login_.account) login_.account->on_close(*this);

  if (observer_ != nullptr) observer_->on_close(failure, cause);
  confirmed_ = long_ago;
  Failure unknown = node_.describe(Failure::Kind::unknown, cause);
  unknown.was_open = failure.was_open;
  if (answered_) std::exchange(answered_, nullptr)->on_failure(unknown);
  for (const auto& request : requests) {
    request->on_failure(request->offset_ < written ? unknown : failure);
  }
  node_.loop().wake(waiting_);
}

}  // namespace nearside::upstream
