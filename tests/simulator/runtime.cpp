#include "simulator/runtime.hpp"

#include <fmt/format.h>

#include "nearside/net/resolver.hpp"

namespace nearside::sim {
namespace {

using namespace std::chrono_literals;

class Channel final : public net::Channel {
 public:
  Channel(net::Loop& loop, Kernel& kernel, Socket socket)
      : net::Channel(loop), kernel_(kernel), socket_(std::move(socket)) {
    socket_->on_change = [this] { look(); };
  }
  ~Channel() override { socket_->close(); }

  // It takes about as much at a time as Asio's does.
  Moved receive(Buffer& into, std::size_t most) override {
    const std::string_view bytes =
        socket_->unread().substr(0, std::min<std::size_t>(most, 64 << 10));
    if (socket_->unread().empty() && socket_->has_hung_up())
      return {0,
              socket_->error() != 0 && socket_->error() != EPIPE ? socket_->error() : end_of_input};
    if (bytes.empty()) return {};
    into.prepare(std::min<std::size_t>(most, 16 << 10));
    into.append(bytes);
    socket_->consume(bytes.size());
    return {bytes.size()};
  }

  Moved send(std::string_view bytes) override { return {socket_->send(bytes), socket_->error()}; }
  void end_writing() override { socket_->end_writing(); }
  void close() override { socket_->close(); }
  void abort_on_close(bool aborts) override { socket_->aborts_on_close = aborts; }

  std::size_t unread() override { return socket_->unread().size(); }
  void peek(Buffer& into, std::size_t most) override {
    into.append(socket_->unread().substr(0, most));
  }
  bool may_hold_peer_up() override { return unread() >= 16 << 10; }
  bool has_hung_up() override { return socket_->has_hung_up(); }
  bool has_room() override { return socket_->is_writable(); }
  void limit_kernel_buffers(int bytes) override {
    socket_->limit_buffers(static_cast<std::size_t>(bytes));
  }
  bool was_reset() override { return socket_->error() != 0; }
  bool is_retransmitting() override { return socket_->is_retransmitting(); }

  int descriptor() override { return 3; }
  config::Address local_address() override { return socket_->address(); }
  config::Address peer_address() override { return std::as_const(*socket_).peer().address(); }

 private:
  void await_input() override {
    awaits_input_ = true;
    look();
  }
  void await_room() override {
    awaits_room_ = true;
    look();
  }

  void look() {
    if (awaits_input_ && socket_->is_readable()) {
      awaits_input_ = false;
      kernel_.post([self = boost::intrusive_ptr(this)] { self->on_input(true); });
    }
    if (awaits_room_ && socket_->is_writable()) {
      awaits_room_ = false;
      kernel_.post([self = boost::intrusive_ptr(this)] { self->on_room(); });
    }
  }

  Kernel& kernel_;
  Socket socket_;
  bool awaits_input_ = false;
  bool awaits_room_ = false;
};

// Each piece of work is done in one step, between two of the loop's events, and takes a while.
class Thread final : public net::Runtime::Thread {
 public:
  explicit Thread(Kernel& kernel) : kernel_(kernel) {}
  Thread(const Thread&) = delete;
  Thread& operator=(const Thread&) = delete;
  ~Thread() override {
    while (!waiting_->empty() && !kernel_.is_dead) run_first();
  }

  void post(net::Runtime::Work work) override {
    waiting_->push_back(std::move(work));
    if (waiting_->size() == 1) start_first();
  }

 private:
  void start_first() {
    done_.set(std::max(now(), kernel_.disk_stalled_until) + kernel_.random.spread(20us, 3ms));
  }

  void run_first() {
    waiting_->front()();
    waiting_->pop_front();
    if (!waiting_->empty()) start_first();
  }

  Kernel& kernel_;
  std::shared_ptr<std::deque<net::Runtime::Work>> waiting_ =
      std::make_shared<std::deque<net::Runtime::Work>>();
  Alarm done_{[this] {
    kernel_.post([this, alive = std::weak_ptr(waiting_)] {
      if (!alive.expired()) run_first();
    });
  }};
};

}  // namespace

class Runtime::Listener final : public net::Listener {
 public:
  Listener(Runtime& runtime, config::Address address, std::function<void(net::Socket)> accepted)
      : address_(std::move(address)),
        accepted_(std::make_shared<std::function<void(net::Socket)>>(std::move(accepted))) {
    if (address_.host == "localhost") address_.host = "127.0.0.1";
    if (!address_.is_unix() && address_.port == 0) address_.port = world().network().free_port();
    const auto accept = [&runtime, weak = std::weak_ptr(accepted_)](const Socket& socket) {
      runtime.post([&runtime, weak, socket] {
        net::Socket wrapped = runtime.wrap(socket);
        if (const auto take = weak.lock())
          runtime.loop().handle_event([&] { (*take)(std::move(wrapped)); });
      });
    };
    if (!world().network().listen(runtime.kernel_.host, address_, accept)) {
      throw std::runtime_error(
          fmt::format("cannot listen on {}: address already in use", address_.to_string()));
    }
  }
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener() override { world().network().stop_listening(address_); }

  const config::Address& address() const override { return address_; }
  bool is_given() const override { return false; }

 private:
  config::Address address_;
  std::shared_ptr<std::function<void(net::Socket)>> accepted_;
};

Runtime::~Runtime() {
  while (!kernel_.events.empty()) std::exchange(kernel_.events, {});
}

void Runtime::run_one() {
  if (kernel_.host.now() > now()) sleep_until(kernel_.host.now());
  kernel_.bell.wait_until(
      [this] { return kernel_.is_dead || (!kernel_.events.empty() && !kernel_.is_frozen); });
  if (kernel_.is_dead) throw Actor::Cancelled();
  const Work work = std::move(kernel_.events.front());
  kernel_.events.pop_front();
  work();
  if (kernel_.after_event) kernel_.after_event();
}

void Runtime::post_end_of_pass() {
  post([this] { end_pass(); });
}

std::unique_ptr<net::Runtime::Thread> Runtime::start_thread() {
  return std::make_unique<sim::Thread>(kernel_);
}

std::unique_ptr<net::Listener> Runtime::listen(const config::Address& address,
                                               std::string /*refusal*/,
                                               std::function<void(net::Socket)> accepted) {
  return std::make_unique<Listener>(*this, address, std::move(accepted));
}

std::shared_ptr<void> Runtime::connect(const config::Address& address, Connected done) {
  const auto call = std::make_shared<std::shared_ptr<void>>();
  *call = world().network().connect(
      kernel_.host, address,
      [this, weak = std::weak_ptr(call), done = std::move(done)](const Socket& socket, int error) {
        post([this, weak, done, socket, error] {
          net::Socket wrapped = socket ? wrap(socket) : net::Socket();
          if (!weak.expired())
            done(std::move(wrapped), error != 0 ? net::describe_errno(error) : "");
        });
      });
  return call;
}

void Runtime::look_up(const config::Address& address, std::function<void(net::Found)> done) {
  net::Found found;
  for (const std::string& host : world().network().names[address.host])
    found.addresses.push_back({host, address.port});
  if (found.addresses.empty()) found.error = "cannot resolve the host name: it is not known";
  post(std::bind_front(std::move(done), std::move(found)));
}

// Nobody listens for datagrams here.
net::Runtime::SendDatagram Runtime::open_datagrams(const config::Address& /*address*/) {
  return [](std::string_view /*datagram*/) {};
}

net::Socket Runtime::wrap(Socket socket) {
  return net::Socket(std::make_unique<Channel>(loop(), kernel_, std::move(socket)));
}

}  // namespace nearside::sim
