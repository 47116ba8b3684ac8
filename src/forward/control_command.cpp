#include "nearside/forward/control_command.hpp"

#include "nearside/connection/greeting.hpp"
#include "nearside/forward/dedicated_connections.hpp"
#include "nearside/forward/forwarder.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::core {
namespace {

using upstream::Failure;

class ControlRequest final : public upstream::Request {
 public:
  ControlRequest(Forwarder& forwarder, Reply reply, ControlCommand control, upstream::Node& node,
                 std::size_t attempt)
      : forwarder_(forwarder),
        control_(std::move(control)),
        reply_(std::move(reply)),
        node_(node),
        attempt_(attempt) {
    if (control_.always_answered) reply_.unmute();
  }

  static void start(Forwarder& forwarder, Reply reply, ControlCommand control,
                    std::size_t attempt) {
    const upstream::Topology& topology = forwarder.topology();
    upstream::Node& node = control.node ? *control.node : topology.home();
    auto request = std::make_unique<ControlRequest>(forwarder, std::move(reply), std::move(control),
                                                    node, attempt);
    ControlRequest& started = *request;
    if (!node.is_available() && topology.is_ready() && !started.control_.is_urgent) {
      started.give_up(node.refusal());
    } else if (started.control_.login) {
      forwarder.identities().checker(node).send_login(std::move(request), started.control_.request);
    } else {
      started.identity()->control(node).send(std::move(request)).append(started.control_.request);
    }
  }

  bool on_reply(std::string_view frame) override {
    if (!resp::is_error(frame) && !control_.login) watch_anonymous_access(reply_.client(), node_);
    answer(frame);
    // After a first login, its identity exists only now.
    if ((control_.close_on_failure || control_.is_repeatable) && identity() != nullptr)
      identity()->remember(control_.request, frame);
    return true;
  }

  // Control commands are harmless, so one may be repeated: on a new connection, or on another node.
  void on_failure(const Failure& failure) override {
    const upstream::Topology& topology = forwarder_.topology();
    const bool has_other_way = !control_.node && &topology.home() != &node_;
    const bool worth_it =
        has_other_way ? attempt_ < topology.primaries().size() : failure.was_open && attempt_ == 0;
    if (failure.kind == Failure::Kind::refused) {
      identity()->forget_replies();
    } else if (failure.is_full && !control_.login && send_alone()) {
      return;
    } else if (worth_it && !reply_.client().is_closing()) {
      start(forwarder_, std::move(reply_), std::move(control_), attempt_ + 1);
      return;
    }
    give_up(failure);
  }

 private:
  bool send_alone() {
    Client& client = reply_.client();
    DedicatedConnection* dedicated =
        client.is_closing() ? nullptr
                            : connections_of(client).borrow(node_, upstream::Pool::Term::brief);
    if (dedicated != nullptr) dedicated->send(std::move(control_), std::move(reply_));
    return dedicated != nullptr;
  }

  // Null for a user who has not logged in before.
  upstream::Identity* identity() const {
    return control_.login ? forwarder_.identities().find(*control_.login) : present_.get();
  }

  void give_up(const Failure& failure) {
    const std::string remembered(forwarder_.serves_stale() && identity() != nullptr
                                     ? identity()->recall_in_outage(control_.request)
                                     : "");
    const bool has_lost_login = failure.kind == Failure::Kind::refused && !present_->is_anonymous();
    if (control_.checks_login_only && !has_lost_login) {
      answer(present_->is_locked_out() ? "-NOAUTH Authentication required.\r\n" : resp::ok);

    } else if (!remembered.empty()) {
      answer(remembered);
    } else {
      if (control_.close_on_failure) reply_.client().close_after_replies();
      reply_.fail(failure);
    }
  }

  void answer(std::string_view frame) {
    Buffer out;
    finish_control(control_, frame, out);
    reply_.send(out.view());
  }

  Forwarder& forwarder_;
  ControlCommand control_;
  Reply reply_;
  std::shared_ptr<upstream::Identity> present_ = reply_.client().session().identity();
  upstream::Node& node_;
  std::size_t attempt_;
};

// Redis closes a connection that has not logged in if it sends more than this.
bool fits_control(std::string_view request) {
  return request.size() <= (16 << 10) && resp::Reader(request).next().children <= 10;
}

}  // namespace

Step Forwarder::send_control(Client& client, ControlCommand control) {
  if (topology_.primaries().empty()) return await_topology(client, control.close_on_failure);
  if (control.is_repeatable && !client.holds_state() && topology_.is_ready()) {
    upstream::Identity& identity = *client.session().identity();
    const std::string reply(identity.recall(
        control.request, identity.lane(topology_.home(), client.session().database()),
        client.now()));
    if (!reply.empty()) {
      finish_control(control, reply, client.out());
      return Step::done;
    }
  }
  DedicatedConnection* dedicated = connections_of(client).pinned();
  if (dedicated == nullptr &&
      (control.needs_dedicated || (!control.login && !fits_control(control.request)))) {
    upstream::Node& node = control.node ? *control.node : topology_.home();
    if (!node.is_available()) return fail_now(client, node.refusal(), control.close_on_failure);
    dedicated =
        connections_of(client).borrow(node, control.needs_dedicated ? upstream::Pool::Term::lasting
                                                                    : upstream::Pool::Term::brief);
    if (dedicated == nullptr) return wait_for_pool(client, node, control.close_on_failure);
  }
  // Nothing follows a control command until it is answered, so it needs no route.
  if (dedicated != nullptr) {
    dedicated->send(std::move(control), Reply(client, Order::bars_all));
  } else {
    ControlRequest::start(*this, Reply(client, Order::bars_all), std::move(control), 0);
  }
  return Step::done;
}

void finish_control(const ControlCommand& control, std::string_view reply, Buffer& out) {
  const bool failed =
      control.checks_login_only ? reply.starts_with("-NOAUTH") : resp::is_error(reply);
  if (failed || !control.finish) {
    out.append(reply);
  } else {
    control.finish(reply, out);
  }
}

void watch_anonymous_access(Client& client, upstream::Node& node) {
  const Session& session = client.session();
  if (!session.identity()->is_anonymous() || session.identity()->was_accepted()) return;
  session.identity()->lane(node, session.database()).connection().connect();
}

}  // namespace nearside::core
