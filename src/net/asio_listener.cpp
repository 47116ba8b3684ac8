#include <fcntl.h>
#include <sys/stat.h>

#include <utility>  // Boost 1.74 needs it before any of Asio

#include <boost/asio/basic_socket_acceptor.hpp>
#include <boost/asio/ip/v6_only.hpp>
#include <fmt/format.h>

#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/net/asio.hpp"
#include "nearside/net/system_sockets.hpp"

namespace nearside::net {
namespace {

using Acceptor = asio::basic_socket_acceptor<Protocol, Executor>;

constexpr int accepts_per_pass = 256;

// A process that was killed leaves its socket file behind. Nothing else is ever removed.
void remove_if_stale(const std::string& path) {
  struct stat status{};
  if (lstat(path.c_str(), &status) == 0 && S_ISSOCK(status.st_mode) &&
      knock(path) == Knock::refused) {
    unlink(path.c_str());
  }
}

ErrorCode listen_on(Acceptor& acceptor, const Endpoint& endpoint) {
  ErrorCode error;
  acceptor.open(endpoint.protocol(), error);
  if (error) return error;
  acceptor.set_option(Acceptor::reuse_address(true), error);
  acceptor.set_option(asio::ip::v6_only(true), error);  // it fails for other families
  acceptor.non_blocking(true, error);
  tune_tcp(acceptor.native_handle());  // accepted sockets inherit it
  acceptor.bind(endpoint, error);
  if (!error) acceptor.listen(Acceptor::max_listen_connections, error);
  return error;
}

ErrorCode take_over(Acceptor& acceptor, int descriptor) {
  int family = 0;
  socklen_t size = sizeof(family);
  getsockopt(descriptor, SOL_SOCKET, SO_DOMAIN, &family, &size);

  ErrorCode error;
  acceptor.assign(Protocol(family, 0), descriptor, error);
  if (!error) acceptor.non_blocking(true, error);
  return error;
}

Descriptor open_spare() {
  return Descriptor(open("/dev/null", O_RDONLY | O_CLOEXEC));
}

Socket accept_one(AsioRuntime& runtime, Acceptor& acceptor, ErrorCode& error) {
  AsioSocket socket(acceptor.get_executor());
  acceptor.accept(socket, error);
  return error ? Socket() : runtime.wrap(std::move(socket));
}

bool is_shortage(const ErrorCode& error) {
  const int number = error.value();
  return number == EMFILE || number == ENFILE || number == ENOBUFS || number == ENOMEM;
}

// It takes the given socket for its address, if there is one.
class AsioListener final : public Listener {
 public:
  AsioListener(AsioRuntime& runtime, config::Address address, std::string refusal,
               std::function<void(Socket)> accepted);
  AsioListener(const AsioListener&) = delete;
  AsioListener& operator=(const AsioListener&) = delete;
  ~AsioListener() override;

  const config::Address& address() const override { return address_; }
  bool is_given() const override { return is_given_; }

 private:
  struct Port : std::enable_shared_from_this<Port> {
    explicit Port(AsioListener& owner)
        : acceptor(owner.runtime_.executor()),
          pause(owner.runtime_.loop(), [&owner, this] { owner.await_callers(*this); }) {}
    Acceptor acceptor;
    Timer pause;
  };

  void await_callers(Port& port);
  void accept_from(Port& port);
  bool refuse_one(Port& port);

  AsioRuntime& runtime_;
  config::Address address_;
  bool is_given_ = false;
  std::string refusal_;
  std::function<void(Socket)> accepted_;
  std::vector<std::shared_ptr<Port>> ports_;  // a host name may stand for several addresses
  Descriptor spare_;                          // given up to accept a connection that is refused
};

AsioListener::AsioListener(AsioRuntime& runtime, config::Address address, std::string refusal,
                           std::function<void(Socket)> accepted)
    : runtime_(runtime),
      address_(std::move(address)),
      refusal_(std::move(refusal)),
      accepted_(std::move(accepted)) {
  const auto failure = [&](std::string_view why) {
    return std::runtime_error(
        fmt::format("cannot listen on {}: {}", printable(address_.to_string()), why));
  };
  const auto given = std::ranges::find(given_sockets(), address_, &GivenSocket::address);
  is_given_ = given != given_sockets().end();
  if (is_given_) {
    const ErrorCode error =
        take_over(ports_.emplace_back(std::make_shared<Port>(*this))->acceptor, given->descriptor);
    if (error) throw failure(describe_error(error));
  }
  Found found = is_given_ ? Found() : runtime.look_up_now(address_);
  for (const config::Address& each : found.addresses) {
    if (address_.is_unix()) remove_if_stale(address_.path);
    auto port = std::make_shared<Port>(*this);
    const ErrorCode error = listen_on(port->acceptor, endpoint_of(each));
    if (!error) {
      ports_.push_back(std::move(port));
      if (address_.port == 0) break;
      continue;
    }
    found.error = describe_error(error);
    // "localhost" also names ::1 on machines without IPv6.
    if (error.value() != EADDRNOTAVAIL && error.value() != EAFNOSUPPORT) throw failure(found.error);
  }
  if (ports_.empty()) throw failure(found.error);
  if (!address_.is_unix() && address_.port == 0)
    address_ = address_of(ports_.front()->acceptor.local_endpoint());
  for (const auto& port : ports_) await_callers(*port);
}

AsioListener::~AsioListener() {
  if (address_.is_unix() && !is_given_) unlink(address_.path.c_str());
}

// Without a free descriptor async_accept() fails at once, even if nobody is calling. So this waits
// for a caller first.
void AsioListener::await_callers(Port& port) {
  if (!spare_) spare_ = open_spare();
  const std::function<void(const ErrorCode&)> on_caller =
      [this, weak = port.weak_from_this()](const ErrorCode& /*error*/) {
        if (const auto open = weak.lock())
          runtime_.loop().handle_event([&] { accept_from(*open); });
      };
  port.acceptor.async_wait(Acceptor::wait_read, on_caller);
}

void AsioListener::accept_from(Port& port) {
  ErrorCode error;
  for (int i = 0; i < accepts_per_pass && !error; ++i) {
    Socket socket = accept_one(runtime_, port.acceptor, error);
    // A given socket has none of our options to pass on.
    if (socket && is_given_) tune_tcp(socket->descriptor());
    if (socket) accepted_(std::move(socket));
  }
  if (is_shortage(error)) {
    log::warning("refusing new clients: " + describe_error(error));
    if (!refuse_one(port)) {
      port.pause.start(std::chrono::milliseconds(100));
      return;
    }
  }
  await_callers(port);
}

// A connection left in the queue would keep the port readable and the loop spinning.
bool AsioListener::refuse_one(Port& port) {
  spare_ = Descriptor();
  ErrorCode error;
  accept_one(runtime_, port.acceptor, error).refuse(refusal_);
  spare_ = open_spare();
  return !error || error == asio::error::would_block;
}

}  // namespace

std::unique_ptr<Listener> AsioRuntime::listen(const config::Address& address, std::string refusal,
                                              std::function<void(Socket)> accepted) {
  return std::make_unique<AsioListener>(*this, address, std::move(refusal), std::move(accepted));
}

}  // namespace nearside::net
