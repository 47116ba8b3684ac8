#include "nearside/proxy/probe.hpp"

#include "nearside/proxy/link.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::proxy {
namespace {

class ControlRequest final : public upstream::Request {
 public:
  ControlRequest(Client& client, Probe probe)
      : probe_(std::move(probe)), reply_(client, Order::bars_all) {
    if (probe_.always_answered) reply_.unmute();
  }

  bool on_reply(std::string_view frame) override {
    Buffer out;
    finish_probe(probe_, frame, out);
    reply_.send(out.view());
    return true;
  }

  void on_failure(const upstream::Failure& failure) override {
    if (probe_.checks_login_only ||
        (probe_.login && failure.kind == upstream::Failure::Kind::refused)) {
      on_reply(failure.reply);
      return;
    }
    if (probe_.vital) reply_.client().close_after_replies();
    reply_.fail(failure);
  }

 private:
  Probe probe_;
  Reply reply_;
};

// Redis closes a connection that has not logged in if it sends more than this.
bool fits_control(std::string_view request) {
  return request.size() <= (16 << 10) && resp::Reader(request).next().children <= 10;
}

}  // namespace

Step send_probe(Client& client, Probe probe) {
  if (client.is_pinned() || probe.needs_link || (!probe.login && !fits_control(probe.request))) {
    Link* link = client.borrow_link();
    if (link == nullptr) return wait_for_pool(client, probe.vital);
    client.take_route(link);
    link->send(std::move(probe));
    return Step::done;
  }
  upstream::Connection& control =
      (probe.login ? probe.login : client.session().identity)->control();
  client.take_route(&control);
  const std::string request = std::move(probe.request);
  control.send(std::make_unique<ControlRequest>(client, std::move(probe))).append(request);
  return Step::done;
}

Step answer_locally(Client& client, const command::Call& call, std::function<void(Buffer&)> write) {
  if (!client.is_idle()) return Step::wait;
  if (client.is_pinned()) {
    // Redis allows a RESP2 subscriber next to nothing, and words the refusal itself.
    if (client.link()->state().is_subscribed() &&
        client.session().protocol == resp::Protocol::resp2) {
      return send_on_link(client, call);
    }
  } else if (!client.session().identity->is_anonymous() || client.lane().connection().is_open()) {
    write(client.out());
    return Step::done;
  }
  return send_probe(client,
                    {.request = std::string(resp::ping),
                     .finish = [write = std::move(write)](auto, Buffer& out) { write(out); },
                     .checks_login_only = true});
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

}  // namespace nearside::proxy
