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
      stream_(
          node.loop(), [this] { on_readable(); }, [this] { flush(); }),
      dialer_(node.loop(),
              [this](net::Descriptor socket, const std::string& cause) {
                on_dialed(std::move(socket), cause);
              }),
      flush_([this] { flush(); }),
      timer_(node.loop(), [this] { on_timer(); }) {}

void Connection::connect() {
  if (state_ != State::closed) return;
  const Duration rest = failed_ + shortest_rest - read_clock();
  if (rest <= 0s) {
    dial();
    return;
  }
  state_ = State::resting;
  timer_.start(rest);
}

void Connection::close(const std::string& cause) {
  if (state_ != State::closed) fail(describe(Failure::Kind::not_sent, cause), cause);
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

void Connection::dial() {
  state_ = State::dialing;
  dialer_.start(node_.resolver(), node_.settings().upstream.connect_timeout);
}

void Connection::on_dialed(net::Descriptor socket, const std::string& cause) {
  if (!socket) {
    close(cause);
    return;
  }
  stream_.open(std::move(socket));
  state_ = State::greeting;
  progressed_ = read_clock();
  greeting_.emplace(login_);
  // Requests wait for the greeting's replies: after a failed AUTH or SELECT they would run as the
  // wrong user or in the wrong database.
  if (greeting_->finished()) {
    become_open();
  } else {
    greeting_output_.append(greeting_->bytes());
    flush();
  }
}

void Connection::become_open() {
  facts_ = greeting_->facts();
  if (facts_.version != 0) node_.version = facts_.version;
  greeting_.reset();
  state_ = State::open;
  node_.loop().defer(flush_);
  if (observer_ != nullptr) observer_->on_open();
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
    if (hanging_up_ && output_.empty()) stream_.end_writing();
    node_.loop().wake(waiting_);
    if (requests_.empty()) return;
  } else {
    return;
  }
  if (!timer_.running()) timer_.start(node_.settings().upstream.timeout);
}

void Connection::on_readable() {
  const net::Stream::Transfer transfer = stream_.read(input_);
  if (transfer.ended) {
    close(stream_.cause());
    return;
  }
  const Time now = read_clock();
  node_.loop().wake(waiting_);
  while (!input_.empty()) {
    if (raw_ && is_open() && is_idle()) {
      observer_->on_push(input_.view());
      input_.clear();
      return;
    }
    const resp::Scan scan = scanner_.scan(input_.view());
    if (scan == resp::Scan::invalid) {
      close("the server's reply is not RESP");
    } else if (scan == resp::Scan::incomplete) {
      if (!input_.view().starts_with('>')) progressed_ = now;
      if (input_.size() > largest_reply) close("a reply is larger than 1.5GiB");
      return;
    } else {
      const std::string_view frame = input_.view().substr(0, scanner_.size());
      if (frame[0] != '>') progressed_ = now;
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
  if (request.on_reply(frame)) requests_.pop_front();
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
  Time since = progressed_;
  if (state_ == State::open) {
    if (requests_.empty()) return;
    const Request& oldest = *requests_.front();
    since = oldest.blocks || oldest.sent == never ? now : std::max(since, oldest.sent);
  }
  if (now - since < timeout) {
    timer_.start(since + timeout - now);
  } else {
    close(fmt::format("no reply in {}", config::format_duration(timeout)));
  }
}

Failure Connection::describe(Failure::Kind kind, const std::string& cause) const {
  const std::string_view outcome =
      kind == Failure::Kind::unknown ? "the outcome is unknown" : "the command was not sent";
  return {kind, resp::error(fmt::format("ERR nearside: upstream {}: {}; {}", node_.name(), cause,
                                        outcome))};
}

void Connection::fail(const Failure& failure, const std::string& cause) {
  // A refused login is retried at once: the very next AUTH may be right.
  if (failure.kind != Failure::Kind::refused) failed_ = read_clock();
  const auto requests = std::exchange(requests_, {});
  const std::uint64_t written = std::exchange(written_, 0);
  state_ = State::closed;
  confirmed_ = long_ago;
  raw_ = hanging_up_ = false;
  greeting_.reset();
  scanner_ = {};
  stream_.close();
  dialer_.cancel();
  timer_.cancel();
  for (Buffer* buffer : {&greeting_output_, &output_, &input_}) buffer->clear();

  if (observer_ != nullptr) observer_->on_close(failure, cause);
  const Failure unknown = describe(Failure::Kind::unknown, cause);
  for (const auto& request : requests) {
    request->on_failure(request->offset_ < written ? unknown : failure);
  }
  node_.loop().wake(waiting_);
}

}  // namespace nearside::upstream
