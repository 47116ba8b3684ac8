#include "nearside/proxy/probe.hpp"

#include "nearside/proxy/link.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "routing.hpp"

namespace nearside::proxy {
namespace {

using upstream::Failure;

class ControlRequest final : public upstream::Request {
 public:
  ControlRequest(Reply reply, Probe probe, upstream::Node& node, std::size_t attempt)
      : probe_(std::move(probe)), reply_(std::move(reply)), node_(node), attempt_(attempt) {
    if (probe_.always_answered) reply_.unmute();
  }

  static void start(Reply reply, Probe probe, std::size_t attempt) {
    const upstream::Topology& topology = reply.client().proxy().topology;
    upstream::Node& node = probe.node ? *probe.node : topology.home();
    auto request =
        std::make_unique<ControlRequest>(std::move(reply), std::move(probe), node, attempt);
    ControlRequest& started = *request;
    if (!node.is_available() && topology.is_ready()) {
      started.give_up(node.refusal());
    } else {
      started.identity().control(node).send(std::move(request)).append(started.probe_.request);
    }
  }

  bool on_reply(std::string_view frame) override {
    if (probe_.vital) identity().remember(probe_.request, frame);
    if (!resp::is_error(frame) && !probe_.login) watch_anonymous_access(reply_.client(), node_);
    answer(frame);
    return true;
  }

  // Probes are harmless, so one may be repeated: on a new connection, or on another node.
  void on_failure(const Failure& failure) override {
    const upstream::Topology& topology = reply_.client().proxy().topology;
    const bool has_other_way = !probe_.node && &topology.home() != &node_;
    const bool worth_it =
        has_other_way ? attempt_ < topology.primaries().size() : failure.was_open && attempt_ == 0;
    if (failure.kind == Failure::Kind::refused) {
      identity().remember(probe_.request, failure.reply);
    } else if (worth_it && !reply_.client().is_closing()) {
      start(std::move(reply_), std::move(probe_), attempt_ + 1);
      return;
    }
    give_up(failure);
  }

 private:
  upstream::Identity& identity() const {
    return probe_.login ? *probe_.login : *reply_.client().session().identity;
  }

  void give_up(const Failure& failure) {
    const std::string remembered(
        reply_.client().proxy().serves_stale ? identity().recall(probe_.request) : "");
    if (probe_.checks_login_only) {
      answer(identity().is_locked_out() ? "-NOAUTH Authentication required.\r\n" : resp::ok);
    } else if (probe_.login && failure.kind == Failure::Kind::refused) {
      answer(failure.reply);
    } else if (!remembered.empty()) {
      answer(remembered);
    } else {
      if (probe_.vital) reply_.client().close_after_replies();
      reply_.fail(failure);
    }
  }

  void answer(std::string_view frame) {
    Buffer out;
    finish_probe(probe_, frame, out);
    reply_.send(out.view());
  }

  Probe probe_;
  Reply reply_;
  upstream::Node& node_;
  std::size_t attempt_;
};

// Redis closes a connection that has not logged in if it sends more than this.
bool fits_control(std::string_view request) {
  return request.size() <= (16 << 10) && resp::Reader(request).next().children <= 10;
}

}  // namespace

Step send_probe(Client& client, Probe probe) {
  const upstream::Topology& topology = client.proxy().topology;
  if (topology.primaries().empty()) return await_topology(client, probe.vital);
  Link* link = client.links().pinned();
  if (link == nullptr && (probe.needs_link || (!probe.login && !fits_control(probe.request)))) {
    upstream::Node& node = topology.home();
    if (!node.is_available()) return fail_now(client, node.refusal(), probe.vital);
    link = client.links().borrow(node);
    if (link == nullptr) return wait_for_pool(client, node, probe.vital);
  }
  // Nothing follows a probe until it is answered, so it needs no route.
  if (link != nullptr) {
    link->send(std::move(probe));
  } else {
    ControlRequest::start(Reply(client, Order::bars_all), std::move(probe), 0);
  }
  return Step::done;
}

void finish_probe(const Probe& probe, std::string_view reply, Buffer& out) {
  const bool failed =
      probe.checks_login_only ? reply.starts_with("-NOAUTH") : resp::is_error(reply);
  if (failed || !probe.finish) {
    out.append(reply);
  } else {
    probe.finish(reply, out);
  }
}

void watch_anonymous_access(Client& client, upstream::Node& node) {
  const Session& session = client.session();
  if (!session.identity->is_anonymous() || session.identity->was_accepted()) return;
  session.identity->lane(node, session.database).connection().connect();
}

}  // namespace nearside::proxy
