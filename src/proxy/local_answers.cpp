#include "nearside/proxy/local_answers.hpp"

#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/probe.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::proxy {
namespace {

bool needs_no_probe(const Client& client) {
  const upstream::Identity& identity = *client.session().identity;
  return client.links().pinned() == nullptr &&
         (!identity.is_anonymous() || identity.was_accepted() ||
          client.proxy().topology.primaries().empty());
}

}  // namespace

Step answer_locally(Client& client, const command::Call& call, std::function<void(Buffer&)> write) {
  if (!client.is_idle()) return Step::wait;
  const Session& session = client.session();
  // Redis allows a RESP2 subscriber next to nothing, and words the refusal itself.
  const bool is_restricted =
      session.protocol == resp::Protocol::resp2 && client.links().subscriber() != nullptr;
  if (is_restricted || session.transaction) return route(client, call);
  if (needs_no_probe(client)) {
    write(client.out());
    return Step::done;
  }
  return send_probe(client,
                    {.request = std::string(resp::ping),
                     .finish = [write = std::move(write)](auto, Buffer& out) { write(out); },
                     .checks_login_only = true});
}

Step answer_in_slices(Client& client, const command::Call& call, Slice slice) {
  if (client.is_idle() && needs_no_probe(client) && !client.holds_state()) {
    client.start_slices(
        [slice = std::move(slice), reply = std::make_shared<Reply>(client, Order::bars_all)] {
          Buffer out;
          const bool is_done = slice(out);
          if (is_done) reply->send(out.view());
          return is_done;
        });
    return Step::done;
  }
  // Inside a transaction it must be one step, as it would be in Redis.
  return answer_locally(client, call, [slice = std::move(slice)](Buffer& out) {
    while (!slice(out)) {
    }
  });
}

Step refuse(Client& client, const command::Call& call, std::string_view error) {
  const auto write = [reply = resp::error(error)](Buffer& out) { out.append(reply); };
  if (!client.is_idle()) return Step::wait;
  if (client.session().transaction) {
    client.session().transaction->is_doomed = true;
    write(client.out());
    return Step::done;
  }
  if (client.links().pinned() == nullptr && client.links().subscriber() == nullptr)
    return answer_locally(client, call, write);
  if (client.links().pinned() == nullptr) {
    write(client.out());
    return Step::done;
  }
  // GET without a key is an error that Redis holds against the transaction.
  return send_probe(client, {.request = resp::command({"GET"}),
                             .finish = [write](auto, Buffer& out) { write(out); },
                             .checks_login_only = true});
}

}  // namespace nearside::proxy
