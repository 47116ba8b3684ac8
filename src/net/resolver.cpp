#include "nearside/net/resolver.hpp"

#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/local/stream_protocol.hpp>

#include "nearside/net/asio.hpp"

namespace nearside::net {
namespace {

using TcpResolver = asio::ip::basic_resolver<asio::ip::tcp, Executor>;

// Nothing for a host name.
std::optional<Endpoint> literal_endpoint(const config::Address& address) {
  if (address.is_unix()) return asio::local::stream_protocol::endpoint(address.path);
  ErrorCode error;
  const asio::ip::address ip = asio::ip::make_address(address.host, error);
  if (error) return std::nullopt;
  return asio::ip::tcp::endpoint(ip, address.port);
}

Resolver::Result result_of(const ErrorCode& error, const TcpResolver::results_type& found) {
  if (error) return {{}, "cannot resolve the host name: " + error.message()};
  Resolver::Result result;
  for (const auto& entry : found) result.endpoints.emplace_back(entry.endpoint());
  return result;
}

}  // namespace

struct Resolver::State {
  explicit State(Loop& loop) : resolver(loop.asio().context.get_executor()) {}

  TcpResolver resolver;
  Result result;
  bool is_name = true;
  bool is_looking = false;
  WaitList waiting;
};

Resolver::Resolver(Loop& loop, config::Address address)
    : loop_(loop), address_(std::move(address)), state_(std::make_shared<State>(loop)) {
  if (const auto endpoint = literal_endpoint(address_)) {
    state_->result.endpoints = {*endpoint};
    state_->is_name = false;
  }
}

void Resolver::refresh(Task& done) {
  state_->waiting.add(done);
  if (state_->is_looking) return;
  if (state_->is_name) {
    try {
      state_->resolver.async_resolve(
          address_.host, std::to_string(address_.port), TcpResolver::numeric_service,
          [&loop = loop_, state = state_](const ErrorCode& error, const auto& found) {
            --loop.asio().lookups;
            state->is_looking = false;
            state->result = result_of(error, found);
            loop.wake(state->waiting);
          });
      ++loop_.asio().lookups;
      state_->is_looking = true;
      return;
    } catch (const boost::system::system_error& error) {
      state_->result = {{}, "cannot start a host name lookup: " + describe_error(error.code())};
    }
  }
  loop_.wake(state_->waiting);
}

const Resolver::Result& Resolver::result() const {
  return state_->result;
}

Resolver::Result resolve_now(Loop& loop, const config::Address& address) {
  if (const auto endpoint = literal_endpoint(address)) return {{*endpoint}, ""};
  ErrorCode error;
  const auto found =
      TcpResolver(loop.asio().context.get_executor())
          .resolve(address.host, std::to_string(address.port), TcpResolver::numeric_service, error);
  return result_of(error, found);
}

}  // namespace nearside::net
