// How a connection is made: dialling, the greeting, and taking over a spare if Redis refuses.
#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/connection/account.hpp"
#include "nearside/connection/connection.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::upstream {

using namespace std::chrono_literals;

namespace {

// Some releases of Redis leave a refused login unanswered, if other replies are waiting to be sent.
// The next client's OK would then be taken for its reply. So a command follows that needs no
// rights, and has a reply that no login has.
class FencedLogin final : public Request {
 public:
  static constexpr std::string_view fence = "*4\r\n$4\r\nAUTH\r\n$0\r\n\r\n$0\r\n\r\n$0\r\n\r\n";

  explicit FencedLogin(std::unique_ptr<Request> login) : login_(std::move(login)) {}

  bool on_reply(std::string_view frame) override {
    if (!login_) return true;
    const bool was_unanswered = frame.starts_with("-ERR syntax error");
    login_->sent = sent;
    std::exchange(login_, nullptr)->on_reply(was_unanswered ? wrong_password : frame);
    return was_unanswered;
  }

  void on_failure(const Failure& failure) override {
    if (login_) login_->on_failure(failure);
  }

 private:
  std::unique_ptr<Request> login_;
};

}  // namespace

void Connection::send_login(std::unique_ptr<Request> request, std::string_view command) {
  if (is_idle() && login_.role != Role::lane) {
    send(std::move(request)).append(command);
    return;
  }
  Buffer& out = send(std::make_unique<FencedLogin>(std::move(request)));
  out.append(command);
  out.append(FencedLogin::fence);
}

void Connection::connect() {
  // However many requests ask for it, a failed connection is not tried again sooner.
  constexpr Duration shortest_rest = 20ms;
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

void Connection::dial() {
  progressed_ = read_clock();
  state_ = State::dialing;
  was_reached_ = has_timed_out_ = is_reused_ = false;
  login_.stops_tracking = node_.settings().rules.boldest_mode() == config::Mode::off;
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
  was_reached_ = true;
  logged_in_ = never;
  stream_.open(std::move(socket), node_.start_tls());
  if (login_.role == Role::dedicated && node_.budget() != nullptr &&
      node_.budget()->shares().limits_sockets())
    stream_.limit_kernel_buffers(384 << 10);
  if (login_.account) login_.credentials = login_.account->credentials();
  if (login_.configured) login_.credentials = node_.settings().upstream.url.credentials;
  greeting_ = std::make_unique<Greeting>(login_);
  greet();
}

// Requests wait for the greeting's replies. After a failed AUTH or SELECT they would run as the
// wrong user, or in the wrong database.
void Connection::greet() {
  state_ = State::greeting;
  progressed_ = read_clock();
  if (greeting_->finished()) {
    become_open();
  } else {
    greeting_output_.append(greeting_->take_bytes());
    flush();
  }
}

void Connection::on_greeting_reply(std::string_view frame) {
  if (const auto rejection = greeting_->on_reply(frame)) {
    reject(*rejection);
    return;
  }
  greeting_output_.append(greeting_->take_bytes());
  if (!greeting_output_.empty()) node_.loop().defer(flush_);
  if (!greeting_->finished()) return;
  if (login_.account && !is_reused_) login_.account->note_accepted(*this);
  become_open();
}

void Connection::reject(const Greeting::Rejection& rejection) {
  if (rejection.of_login && login_.account && login_.account->note_refused(*this)) {
    drop_socket();
    dial();
    return;
  }
  if (rejection.of_login && switch_to_spare()) return;
  const std::string cause = printable(resp::text_of(rejection.reply));
  if (rejection.is_full()) {
    on_turned_away(cause);
  } else if (!rejection.of_login) {
    is_transient(rejection.reply) ? fail({Failure::Kind::not_sent, rejection.reply}, cause)
                                  : close(cause);
  } else if (login_.configured) {
    close("the login in upstream.url was refused: " + cause);
  } else if (login_.role == Role::control && !login_.credentials) {
    become_open();  // Redis words its refusal of each command itself
  } else {
    fail({Failure::Kind::refused, rejection.reply}, cause);
  }
}

void Connection::on_turned_away(const std::string& cause) {
  node_.note_full();
  if (switch_to_spare()) return;
  Failure failure = node_.describe(Failure::Kind::not_sent, cause);
  failure.is_full = true;
  fail(failure, cause);
}

// The spare is taken from the timer, since this may be in the middle of a read.
bool Connection::switch_to_spare() {
  const Time now = read_clock();
  first_turned_away_ = std::min(first_turned_away_, now);
  if ((login_.is_optional && !login_.is_worth_a_spare) || node_.spares() == nullptr ||
      now - first_turned_away_ > node_.settings().upstream.patience ||
      !node_.spares()->has_spare_for(*this))
    return false;
  drop_socket();
  state_ = State::resting;
  wants_spare_ = true;
  timer_.start(0s);
  return true;
}

void Connection::take_spare() {
  constexpr Duration between_dials = 1s;
  const std::unique_ptr<Connection> spare = node_.spares()->take_spare_for(*this);
  if (!spare) {
    // The one that is left is in use, or awaits the reply to a heartbeat.
    if (read_clock() - progressed_ > between_dials || !switch_to_spare()) dial();
    if (wants_spare_) timer_.start(1ms);
    return;
  }
  stream_.take_over(spare->stream_);
  is_reused_ = true;
  logged_in_ = spare->logged_in_;
  last_input_ = spare->last_input_;
  login_.credentials = spare->login_.credentials;
  greeting_ = std::make_unique<Greeting>(spare->is_lent_ ? Greeting::after_reset(login_)
                                                         : Greeting(login_, spare->login_));
  greet();
}

void Connection::greet_again(int database, resp::Protocol protocol) {
  const Login before = login_;
  note_session(database, protocol);
  is_reused_ = true;
  greeting_ = std::make_unique<Greeting>(login_, before);
  greet();
}

void Connection::become_open() {
  if (perishable_ > 0) stream_.abort_on_close(true);
  first_turned_away_ = never;
  facts_ = greeting_->facts();
  if (facts_.version != 0) {
    node_.version = facts_.version;
    node_.expires_hash_fields = facts_.expires_hash_fields;
    node_.moves_slots_at_once = facts_.moves_slots_at_once;
    node_.is_valkey = facts_.is_valkey;
    node_.environment().quoting = facts_.quoting;
  }
  greeting_.reset();
  const bool is_sentinels = !node_.settings().upstream.url.sentinel_name.empty();
  if (is_sentinels && facts_.is_replica && !login_.reads_replica) {
    close("it is a replica, though the sentinels name it as the primary");
    return;
  }
  if (login_.account && login_.account->is_retired()) {
    close("Redis has closed all of this user's connections");
    return;
  }
  state_ = State::open;
  is_refusing_ = facts_.loading;
  logged_in_ = std::min(logged_in_, read_clock());
  if (login_.account) login_.account->on_open(*this);
  if (observer_ != nullptr) observer_->on_open();
  node_.loop().defer(flush_);  // after the observer's own tasks, which may still call it all off
}

bool Connection::has_old_login() const {
  return is_open() && login_.configured &&
         login_.credentials != node_.settings().upstream.url.credentials;
}

void Connection::renew_login(std::unique_ptr<Request> request) {
  if (!has_old_login()) return;
  login_.credentials = node_.settings().upstream.url.credentials;
  const auto done = [&node = node_](const Query::Replies& replies, Time /*sent*/) {
    if (!replies.empty() && resp::is_error(replies[0]))
      node.warn_once("the new login in upstream.url was refused: " +
                     printable(resp::text_of(replies[0])));
  };
  if (!request) request = std::make_unique<Query>(1, done);
  send_login(std::move(request), auth_command(*login_.credentials));
}

}  // namespace nearside::upstream
