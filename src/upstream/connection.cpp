#include "nearside/upstream/connection.hpp"

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/config/units.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

using namespace std::chrono_literals;

// However many requests ask for it, a failed connection is not tried again sooner.
constexpr Duration shortest_rest = 20ms;

constexpr std::size_t most_unsent_bytes = 4 << 20;
constexpr std::size_t most_requests = 64 << 10;
constexpr std::size_t largest_reply = std::size_t{3} << 29;

}  // namespace

Connection::Connection(Node& node, Login login)
    : node_(node),
      login_(std::move(login)),
      stream_([this] { on_readable(); }, [this] { flush(); }),
      dialer_(node.loop(),
              [this](net::Socket socket, const std::string& cause) {
                on_dialed(std::move(socket), cause);
              }),
      flush_([this] { flush(); }),
      timer_(node.loop(), [this] { on_timer(); }) {
  node_.attach(*this);
}

void Connection::connect() {
  if (state_ != State::closed) return;
  const Duration rest = failed_ + shortest_rest - read_clock();
  // A refused login is tried again at once: the very next AUTH may be right.
  if (rest <= 0s || last_failure_.kind == Failure::Kind::refused || last_failure_.was_open) {
    dial();
    return;
  }
  state_ = State::resting;
  timer_.start(rest);
}

void Connection::close(const std::string& cause) {
  if (state_ == State::closed) return;
  Failure failure = node_.describe(Failure::Kind::not_sent, cause);
  failure.was_open = confirmed_ != long_ago || (is_open() && login_.role != Role::control);
  fail(failure, cause);
}

Buffer& Connection::send(std::unique_ptr<Request> request) {
  request->sent = never;
  request->offset_ = written_ + output_.size();
  requests_.push_back(std::move(request));
  if (!flush_.is_linked()) node_.loop().defer(flush_);
  connect();
  return output_;
}

Buffer& Connection::send_raw() {
  raw_ = true;
  node_.loop().defer(flush_);
  connect();
  return output_;
}

void Connection::hang_up() {
  if (!std::exchange(hanging_up_, true)) node_.loop().defer(flush_);
}

bool Connection::is_congested() const {
  return output_.size() >= most_unsent_bytes || requests_.size() >= most_requests;
}

Time Connection::waiting_since() const {
  if (state_ == State::dialing || state_ == State::greeting) return progressed_;
  if (!is_open() || is_idle() || requests_.front()->blocks) return never;
  return std::max(progressed_, requests_.front()->sent);
}

void Connection::dial() {
  progressed_ = read_clock();
  state_ = State::dialing;
  dialer_.start(node_.resolver(), node_.settings().upstream.connect_timeout);
}

void Connection::on_dialed(net::Socket socket, const std::string& cause) {
  if (!socket) {
    // Running out of descriptors is no fault of the node's.
    if (cause.starts_with("too many open files")) {
      close(cause);
    } else {
      break_down(cause, cause.ends_with("timed out"));
    }
    return;
  }
  stream_.open(std::move(socket), node_.start_tls());
  state_ = State::greeting;
  progressed_ = read_clock();
  if (login_.configured) login_.credentials = node_.settings().upstream.url.credentials;  // reloads
  greeting_.emplace(login_);
  // Requests wait for the greeting's replies: after a failed AUTH or SELECT they would run as the
  // wrong user or in the wrong database.
  if (greeting_->finished()) {
    become_open();
  } else {
    greeting_output_.append(greeting_->take_bytes());
    flush();
  }
}

void Connection::become_open() {
  facts_ = greeting_->facts();
  if (facts_.version != 0) node_.version = facts_.version;
  greeting_.reset();
  const bool is_sentinels = !node_.settings().upstream.url.sentinel_name.empty();
  if (is_sentinels && facts_.is_replica && !login_.reads_replica) {
    close("it is a replica, though the sentinels name it as the primary");
    return;
  }
  state_ = State::open;
  if (observer_ != nullptr) observer_->on_open();
  node_.loop().defer(flush_);  // after the observer's own tasks, which may still call it all off
}

// A failed write needs no handling: the read side ends too, after any replies that did come.
void Connection::flush() {
  if (state_ == State::greeting) {
    stream_.write(greeting_output_);
  } else if (state_ == State::open) {
    const Time now = read_clock();
    for (auto it = requests_.rbegin(); it != requests_.rend() && (*it)->sent == never; ++it) {
      (*it)->sent = now;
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
  if (!timer_.running()) timer_.start(node_.settings().upstream.timeout);
}

void Connection::on_readable() {
  // An invalidation is a few bytes and several cache misses, so a storm of them is taken in sips.
  const bool is_storm = std::exchange(pushes_, 0) >= 64;
  const net::Stream::Transfer transfer =
      stream_.read(input_, is_storm ? 12 << 10 : net::Stream::largest_read);
  const std::string cause = transfer.ended ? stream_.cause() : "";
  node_.loop().wake(waiting_);
  read_frames(read_clock());
  if (!transfer.ended || !stream_.is_open()) return;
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
      return;
    }
    const resp::Scan scan = scanner_.scan(input_.view());
    if (scan == resp::Scan::invalid) {
      break_down("the server's reply is not RESP", false);
    } else if (scan == resp::Scan::incomplete) {
      if (!input_.view().starts_with('>')) progressed_ = now;
      if (input_.size() > largest_reply) close("a reply is larger than 1.5GiB");
      return;
    } else {
      const std::string_view frame = input_.view().substr(0, scanner_.size());
      if (frame[0] == '>') {
        ++pushes_;
      } else {
        if (!std::exchange(has_reported, true)) report_reply(now);
        progressed_ = now;
      }
      if (scanner_.stray_pushes().empty()) {
        on_frame(frame);
      } else {
        on_frame_with_pushes(frame);
      }
      if (!stream_.is_open()) return;
      input_.consume(frame.size());
    }
  }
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
    close(resp::is_error(frame) ? printable(resp::text_of(frame))
                                : "a reply that nobody asked for");
    return;
  }
  Request& request = *requests_.front();
  confirmed_ = request.sent;
  ++node_.replies;
  if (!request.on_reply(frame)) return;
  if (!request.blocks) node_.latency.add(recent_time() - confirmed_);
  requests_.pop_front();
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

void Connection::on_greeting_reply(std::string_view frame) {
  const auto rejection = greeting_->on_reply(frame);
  if (!rejection) {
    greeting_output_.append(greeting_->take_bytes());
    if (!greeting_output_.empty()) node_.loop().defer(flush_);
    if (greeting_->finished()) become_open();
    return;
  }
  const std::string cause = printable(resp::text_of(rejection->reply));
  if (!rejection->of_login) {
    if (is_transient(rejection->reply)) {
      fail({Failure::Kind::not_sent, rejection->reply}, cause);
    } else {
      close(cause);
    }
  } else if (login_.configured) {
    close("the login in upstream.url was refused: " + cause);
  } else {
    fail({Failure::Kind::refused, rejection->reply}, cause);
  }
}

void Connection::on_timer() {
  if (state_ == State::resting) {
    dial();
    return;
  }
  const Duration timeout = node_.settings().upstream.timeout;
  const Time now = read_clock();
  if (is_open() && is_idle()) return;
  const Time since = std::min(waiting_since(), now);
  if (now - since < timeout) {
    timer_.start(since + timeout - now);
  } else {
    const std::string_view stage = stream_.is_handshaking() ? "TLS handshake failed: " : "";
    break_down(fmt::format("{}no reply in {}", stage, config::format_duration(timeout)), true);
  }
}

// A working connection that drops is one failure, however much it carried: a new one may work.
void Connection::break_down(const std::string& cause, bool timed_out) {
  const bool was_working = is_open() && !timed_out && !stream_.tls_failed();
  node_.note_failure(cause, was_working ? 1 : std::max<std::size_t>(requests_.size(), 1),
                     timed_out);
  if (was_working) {
    close(cause);
  } else {
    fail(node_.describe(Failure::Kind::not_sent, cause), cause);
  }
}

void Connection::fail(const Failure& failure, const std::string& cause) {
  failed_ = read_clock();
  last_failure_ = failure;
  last_cause_ = cause;
  const auto requests = std::exchange(requests_, {});
  const std::uint64_t written = std::exchange(written_, 0);
  state_ = State::closed;
  raw_ = hanging_up_ = false;
  greeting_.reset();
  scanner_ = {};
  stream_.close();
  dialer_.cancel();
  timer_.cancel();
  for (Buffer* buffer : {&greeting_output_, &output_, &input_}) buffer->clear();

  if (observer_ != nullptr) observer_->on_close(failure, cause);
  confirmed_ = long_ago;
  Failure unknown = node_.describe(Failure::Kind::unknown, cause);
  unknown.was_open = failure.was_open;
  for (const auto& request : requests) {
    request->on_failure(request->offset_ < written ? unknown : failure);
  }
  node_.loop().wake(waiting_);
}

}  // namespace nearside::upstream
