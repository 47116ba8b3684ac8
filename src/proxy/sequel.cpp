#include "nearside/proxy/sequel.hpp"

#include "nearside/proxy/dispatch.hpp"

namespace nearside::proxy {

// The sequel needs the reply even if the client does not want one.
Step run_then(Client& client, const std::function<Step()>& run, Sequel::Then then) {
  if (!client.is_idle()) return Step::wait;
  Session& session = client.session();
  auto sequel = std::make_unique<Sequel>();
  sequel->then = std::move(then);
  const bool skips = sequel->skips_reply = std::exchange(session.skip_reply, false);
  const bool replies_off = std::exchange(session.replies_off, false);
  client.set_sequel(std::move(sequel));
  const Step step = run();
  if (step != Step::done) client.set_sequel(nullptr);
  session.skip_reply = skips;
  session.replies_off = replies_off;
  return step;
}

Step route_then(Client& client, const command::Call& call, Sequel::Then then) {
  return run_then(client, [&] { return route(client, call); }, std::move(then));
}

}  // namespace nearside::proxy
