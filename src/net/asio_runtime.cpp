#include <utility>  // Boost 1.74 needs it before any of Asio

#include <boost/asio/generic/datagram_protocol.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/thread_pool.hpp>

#include "nearside/net/asio.hpp"
#include "nearside/net/resolver.hpp"
#include "nearside/net/system_sockets.hpp"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>
#endif

namespace nearside::net {
namespace {

class AsioThread final : public Runtime::Thread {
 public:
  AsioThread() = default;
  AsioThread(const AsioThread&) = delete;
  AsioThread& operator=(const AsioThread&) = delete;
  ~AsioThread() override { pool_.join(); }

  void post(Runtime::Work work) override { asio::post(pool_, std::move(work)); }

 private:
  asio::thread_pool pool_{1};
};

using TcpResolver = asio::ip::basic_resolver<asio::ip::tcp, Executor>;

Found found_in(const ErrorCode& error, const TcpResolver::results_type& results) {
  if (error) return {{}, "cannot resolve the host name: " + error.message()};
  Found found;
  for (const auto& entry : results) found.addresses.push_back(address_of(entry.endpoint()));
  return found;
}

}  // namespace

Loop::Loop() : Loop(std::make_unique<AsioRuntime>()) {}

// Asio would wait for a host name lookup to end, which can take half a minute and cannot be
// interrupted. The process is about to exit, so the context is left behind instead.
AsioRuntime::~AsioRuntime() {
  if (lookups_ == 0) return;
  [[maybe_unused]] const Context* abandoned = context_.release();
#ifdef __SANITIZE_ADDRESS__
  __lsan_ignore_object(abandoned);
#endif
}

void AsioRuntime::post_end_of_pass() {
  asio::post(executor(), pooled([this] { end_pass(); }));
}

void AsioRuntime::set_alarm(Duration delay) {
  context_->alarm.expires_after(delay);
  context_->alarm.async_wait(pooled([this](const ErrorCode& error) {
    if (!error) ring();
  }));
}

void AsioRuntime::post(Work work) {
  asio::post(executor(), std::move(work));
}

std::unique_ptr<Runtime::Thread> AsioRuntime::start_thread() {
  return std::make_unique<AsioThread>();
}

std::shared_ptr<void> AsioRuntime::connect(const config::Address& address, Connected done) {
  const auto attempt = std::make_shared<AsioSocket>(executor());
  const std::function<void(const ErrorCode&)> on_connect =
      [this, weak = std::weak_ptr(attempt), done = std::move(done)](const ErrorCode& error) {
        const auto socket = weak.lock();
        if (!socket) return;
        if (error) return done({}, describe_error(error));
        tune_tcp(socket->native_handle());
        done(wrap(std::move(*socket)), "");
      };
  attempt->async_connect(endpoint_of(address), on_connect);
  return attempt;
}

void AsioRuntime::look_up(const config::Address& address, std::function<void(Found)> done) {
  const auto resolver = std::make_shared<TcpResolver>(executor());
  try {
    resolver->async_resolve(address.host, std::to_string(address.port),
                            TcpResolver::numeric_service,
                            [this, resolver, done](const ErrorCode& error, const auto& results) {
                              --lookups_;
                              done(found_in(error, results));
                            });
    ++lookups_;
  } catch (const boost::system::system_error& error) {
    const std::string cause = "cannot start a host name lookup: " + describe_error(error.code());
    post(std::bind_front(done, Found{{}, cause}));
  }
}

Found AsioRuntime::look_up_now(const config::Address& address) {
  if (!is_host_name(address)) return {{address}, ""};
  ErrorCode error;
  const auto results =
      TcpResolver(executor())
          .resolve(address.host, std::to_string(address.port), TcpResolver::numeric_service, error);
  return found_in(error, results);
}

Runtime::SendDatagram AsioRuntime::open_datagrams(const config::Address& address) {
  using Datagrams = asio::generic::datagram_protocol;
  const Endpoint to = endpoint_of(address);
  const Datagrams::endpoint endpoint(to.data(), to.size());
  const auto socket =
      std::make_shared<asio::basic_datagram_socket<Datagrams, Executor>>(executor());
  ErrorCode ignored;
  socket->open(endpoint.protocol(), ignored);
  socket->non_blocking(true, ignored);
  return [socket, endpoint](std::string_view datagram) {
    ErrorCode dropped;
    socket->send_to(asio::buffer(datagram.data(), datagram.size()), endpoint, 0, dropped);
  };
}

}  // namespace nearside::net
